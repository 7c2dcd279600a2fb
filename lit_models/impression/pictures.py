"""What TensorBoard shows of an impression network."""

from dataclasses import replace

import numpy as np
import torch

from datamodules.chunk import Chunk
from lit_models.learner import Learner


def draw(learner: Learner, chunk: Chunk) -> dict[str, np.ndarray]:
    """Time runs to the right and channels upward; a receptive field is a column."""
    perceived = learner.run(chunk, learner.resting_state(), record=["apical0"])["apical0"][0]
    dream = replace(chunk, gate=chunk.stimulus.new_zeros(1, chunk.steps, 1))
    generated = learner.run(dream, learner.resting_state(), record=["layer0"])["layer0"][0]
    gap = torch.full_like(perceived[:4], torch.nan)
    pictures = {
        "input_beside_reconstruction": torch.cat([chunk.stimulus, gap, perceived]),
        "generated_sample": generated,
        "receptive_fields": learner.weights["basal_weight1"][0],
    }
    return {name: rows.cpu().numpy().T[::-1] for name, rows in pictures.items()}
