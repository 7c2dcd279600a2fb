"""A released path to `Noise`."""
