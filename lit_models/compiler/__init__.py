"""Turns a timestep written in PyTorch into native code. It knows no learner.

`tracer` runs the timestep once and records a `graph`, which `simplify` folds as it grows.
`schedule` orders that into loops, `emit` writes them for LLVM, and `driver` runs them over time.
"""
