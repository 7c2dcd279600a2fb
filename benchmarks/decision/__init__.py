"""The decision circuit's two rules in eager PyTorch and in JAX, to time ours against."""
