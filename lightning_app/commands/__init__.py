"""A function for each command, which takes an `Invocation`."""
