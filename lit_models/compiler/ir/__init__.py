"""The intermediate form, which every stage of the compiler reads and writes.

A `Timestep` is a list of `statements` over `buffers`. Their values are `formulas` for one element
of an array. At first a statement covers a whole array; lowering turns it into loops.
"""
