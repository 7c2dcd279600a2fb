"""A learner as a scikit-learn transformer."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from datamodules.errors import InputError
from datamodules.readers.memory import InMemory
from lightning_app.config.settings import Settings
from lightning_app.inference.obtaining import trained, untrained, with_data

_QUIET = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}


class Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Latents of a time series. Rows are consecutive timesteps, so split them without shuffling.

    Args:
        latents: How many, or the size of each layer. By default, the config's.
        config: A shipped name, a YAML file, or a config as a dict.
        rate: The learning rate. By default, the config's.
        timesteps: How many `fit` learns from, going through the rows as often as that takes.
        overrides: Any other options, by the names of their flags.
        random_state: The seed.

    Attributes:
        model_: The trained model, as `impression.fit` returns it.
    """

    def __init__(
        self,
        latents: int | list[int] | None = None,
        *,
        config: str | Mapping[str, Any] = "impression/recording",
        rate: float | None = None,
        timesteps: int | None = None,
        overrides: Mapping[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.latents = latents
        self.config = config
        self.rate = rate
        self.timesteps = timesteps
        self.overrides = overrides
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train from scratch on all the rows. None are held out."""
        self.model_ = trained(self._settings(X))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from each row once, in order. The first call fixes the channels' scaling."""
        if not hasattr(self, "model_"):
            self.model_ = untrained(self._settings(X))
        self.model_.learn(self._rows(X))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """[timesteps, latents], from rest. A row's latents depend on no later row."""
        rows = self._rows(X)
        return self.model_.record(self._latents, rows)[self._latents].astype(float)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The data that these latents stand for, in its own units."""
        check_is_fitted(self)
        latents, inputs = torch.tensor(check_array(X, dtype=np.float32)), self.model_.inputs
        if latents.shape[1] != (size := self._n_features_out):
            raise ValueError(f"X has {latents.shape[1]} latents, but the model has {size}.")
        decoded = self.model_.observer.decode(latents, 0).numpy()
        return inputs.in_data_units({"reconstruction": decoded})["reconstruction"]

    def score(self, X: Any, y: Any = None) -> float:
        """The R² with which the scaled rows are reconstructed, or else minus the objective."""
        rows, model = self._rows(X), self.model_
        if "reconstruction" not in model.observer.outputs:
            name = model.learner.objective
            return -float(model.record(name, rows)[name].mean())
        scaled = (x / model.inputs.scale for x in (rows, model.encode(rows)["reconstruction"]))
        return float(r2_score(*scaled, multioutput="variance_weighted"))

    @property
    def _latents(self) -> str:
        """The learner's own, or else its smallest population."""
        sizes = self.model_.engine.blueprint.populations
        return self.model_.observer.outputs.get("latents") or min(sizes, key=sizes.__getitem__)

    @property
    def _n_features_out(self) -> int:
        return self.model_.engine.blueprint.state[self._latents][0]

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, dtype=float, reset=False))

    def _settings(self, X: Any) -> Settings:
        if "data.columns" in (self.overrides or {}):
            raise InputError("an estimator takes every column.\nChoose them in an earlier step.")
        rows = validate_data(self, X, dtype=float, ensure_min_samples=2)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        sizes = None if self.latents is None else np.atleast_1d(self.latents)
        chosen = {"model.latents": sizes, "model.rate": self.rate, "data.timesteps": self.timesteps}
        options: dict[str, Any] = {
            name: value for name, value in chosen.items() if value is not None
        }
        # Every column is a channel, even one that a file's reader would take for a clock.
        options |= {"seed_everything": seed, "data.columns": list(range(rows.shape[1]))}
        options["data.time_axis"] = 0
        settings = Settings.of(self.config, {**_QUIET, **(self.overrides or {}), **options})
        return with_data(settings, InMemory(rows, held_out=False))
