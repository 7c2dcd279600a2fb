"""The rules in `examples`, which stand for a user's own, against PyTorch and Brian 2."""
