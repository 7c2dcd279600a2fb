"""The runs behind each paper's figures, and its claims."""
