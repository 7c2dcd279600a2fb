"""Scripts that keep the manual up to date. They are not shipped."""
