"""Signals, processes, safe writes, the console, and every use of Lightning's internals."""
