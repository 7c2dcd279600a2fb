"""Measurements and plots on plain arrays."""
