"""Running means over timesteps."""

from torch import Tensor


class Tally:
    def __init__(self) -> None:
        self.steps = 0
        self.sums: dict[str, Tensor] = {}

    def add(self, steps: int, sums: dict[str, Tensor]) -> None:
        self.steps += steps
        for name, value in sums.items():
            self.sums[name] = self.sums.get(name, 0) + value

    def means(self) -> dict[str, Tensor]:
        return {name: value / self.steps for name, value in self.sums.items()}
