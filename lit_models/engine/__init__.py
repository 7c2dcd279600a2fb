"""Running a chunk: in PyTorch, compiled or on a kernel, for all replicas and under lesions."""
