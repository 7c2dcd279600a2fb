"""The metrics and pictures of a network that estimates or classifies an angle."""

from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.curve import Curve
from lit_models.engine.runner import Engine
from lit_models.levels import by_level, sum_by_level, tuning_curves
from lit_models.observer import Observer, Pictures
from lit_models.rule import Traces


class TaskObserver(Observer):
    noisy_outputs, outputs_need_targets = True, False
    picture_steps = 48_000

    def __init__(self, engine: Engine, classifies: bool) -> None:
        super().__init__(engine)
        self.classifies = classifies
        self.outputs = {"rates": "network", "output": "output"}
        self.remarks["loss"] = "minus the reward, weighted by the prior"

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        angle, importance = (chunk.targets[k][:, 0].cpu() for k in ("angle", "importance"))
        loss, first = measures["loss"].cpu(), measures["output"][..., 0].cpu()
        sums = {"loss": (loss * importance).sum(1).double()}
        if self.classifies:
            sums["accuracy"] = (((first > 0.5) == (angle > 0)) * importance).sum(1).double()
        if chunk.split != "train":
            columns = (importance * values for values in (1, loss, first > 0.5))
            sums |= sum_by_level(angle.numpy(), *(column.numpy() for column in columns))
        return sums

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: means[name] for name in ("loss", "accuracy") if name in means}

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        angles, (weight, loss, positive) = by_level(means, 3)
        curves = {"loss_by_angle": Curve(angles, (loss / weight).numpy(), "angle", "loss")}
        if self.classifies:
            share = (positive / weight).numpy()
            curves["psychometric"] = Curve(angles, share, "angle", "share judged positive")
        return curves

    def pictures(self, chunk: Chunk) -> Pictures:
        rates = self.engine.run(chunk, self.engine.resting_state(), record=["network"])["network"][
            0
        ]
        tuning = tuning_curves(chunk.targets["angle"][:, 0].cpu().numpy(), rates.cpu().numpy())
        return {
            "tuning": Curve(*tuning, "angle", "mean rate of each neuron"),
            "recurrent": self.engine.weights["recurrent"][0].cpu().numpy(),
        }
