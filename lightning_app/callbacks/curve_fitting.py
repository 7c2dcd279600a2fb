"""Adds the parameters of fitted curves to the metrics."""

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer

from lightning_app.analysis.behaviour import FITS, Chronometric, Psychometric
from lightning_app.callbacks.base import LearnerCallback
from lit_models.curve import Curve


class CurveFitting(LearnerCallback):
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        split = "test" if trainer.testing else "val"
        for name, curve in self.observer.held_out_curves.items():
            if fitted := fits(curve):
                for parameter, values in zip(fitted[0]._fields, np.array(fitted).T, strict=True):
                    key, metric = f"{split}/{name}_{parameter}", torch.tensor(values)
                    self.observer.metrics[key] = metric
                    trainer.callback_metrics[key] = metric.nanmean().float()

    on_test_end = on_validation_end


def fits(curve: Curve) -> list[Psychometric | Chronometric]:
    """One for each line, or none."""
    counts = np.ones(len(curve.x)) if curve.counts is None else curve.counts
    return [FITS[curve.fit].fit(curve.x, line, counts) for line in curve.y] if curve.fit else []
