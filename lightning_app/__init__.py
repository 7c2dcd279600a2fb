"""The application: command line, callbacks and runs."""
