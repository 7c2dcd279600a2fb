"""Compiles a timestep to machine code, and gives it memory and a loop over time to run in."""
