"""The classic rules. Each file uses only the public interface, so that it can be copied."""
