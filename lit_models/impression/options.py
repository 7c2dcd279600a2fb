"""The options of an impression network that decide its equations."""

from dataclasses import dataclass

from datamodules.errors import check_range

MOST_TIED_LEAK = 0.9999
"""A variance that is tied to the leak must stay above zero."""


@dataclass(frozen=True)
class ImpressionOptions:
    noise: float
    top_noise: float
    squashed_decoder: bool
    full_transition: bool
    normalise: bool
    learns_noise: bool
    pooled_noise: bool
    least_noise: float
    most_basal_noise: float
    top_variance: float | None

    def __post_init__(self) -> None:
        for name in "noise", "top_noise", "least_noise", "top_variance":
            if (value := getattr(self, name)) is not None:
                check_range(f"model.{name}", value, least=1e-9, most=1e9)
        check_range(
            "model.most_basal_noise", self.most_basal_noise, least=self.least_noise, most=1e9
        )

    def fixed_variance(self, side: str, layer: int, top: int) -> float:
        return (self.top_noise if (side, layer) == ("apical", top) else self.noise) ** 2

    def learns_variance(self, side: str, layer: int, top: int) -> bool:
        """The stimulus's own noise predicts nothing, so it has no error to learn from."""
        tied = (side, layer) == ("apical", top) and self.top_variance is not None
        return self.learns_noise and not tied and (side, layer) != ("basal", 0)

    def variance_bounds(self, side: str) -> tuple[float, float]:
        return self.least_noise**2, self.most_basal_noise**2 if side == "basal" else 1e30
