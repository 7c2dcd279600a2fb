"""The working tree against the hand-written kernels of an earlier commit."""
