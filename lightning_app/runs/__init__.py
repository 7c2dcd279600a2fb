"""A run's folder: its checkpoints, its history and TensorBoard's file."""
