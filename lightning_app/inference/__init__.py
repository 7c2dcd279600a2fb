"""A trained model, and what is written from it."""
