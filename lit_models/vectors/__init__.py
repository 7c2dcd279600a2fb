"""What the two hand-written kernels are made of. Importing any of it loads Numba."""
