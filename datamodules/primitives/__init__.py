"""The compiled building blocks that streams and kernels share."""
