"""Impression learning in eager PyTorch and in JAX, to time ours against."""
