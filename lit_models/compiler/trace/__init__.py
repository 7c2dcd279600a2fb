"""From PyTorch to the intermediate form.

`tracer` runs the code once, and notes a formula for each operator. `symbols` stand in for the
Python numbers that change, and `python_values` watches all the others.
"""
