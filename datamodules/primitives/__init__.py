"""Noise, and the means to run native code."""
