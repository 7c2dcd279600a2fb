"""Sparse connections between neurons: which there are, and the tensors that lie on them."""
