"""What a learner wants plotted."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass
class Curve:
    x: np.ndarray
    y: np.ndarray
    """[lines, points], such as a line for each replica or neuron."""
    x_label: str
    y_label: str
    fit: Literal["psychometric", "chronometric"] | None = None
    """The function to fit to each replica's line. Its parameters become metrics."""
    counts: np.ndarray | None = None
    """[points]: in proportion to the trials behind each."""
