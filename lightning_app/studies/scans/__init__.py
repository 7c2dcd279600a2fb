"""Crossed scans: every combination of some options, and one table of the results."""
