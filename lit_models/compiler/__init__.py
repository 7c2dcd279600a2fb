"""Turns a timestep written in PyTorch into native code. It knows no learner.

`trace` runs the timestep once and gives it in the intermediate form, `ir`. The `passes` rewrite
that, and the last of them is `lower`, which makes loops. `render` prints those for LLVM, and
`runtime` compiles them and runs them over time.
"""
