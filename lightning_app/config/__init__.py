"""Files, flags and Python values become one description of a run."""
