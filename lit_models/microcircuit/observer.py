"""The metrics and pictures of a microcircuit."""

from torch import Tensor
from torch.nn.functional import cosine_similarity

from datamodules.chunk import Chunk
from lit_models.engine.runner import Engine
from lit_models.observer import Observer, Pictures


class CircuitObserver(Observer):
    outputs_need_targets = False

    def __init__(self, engine: Engine, hidden: range) -> None:
        super().__init__(engine)
        self.hidden = hidden
        self.remarks["error"] = "share of timesteps whose largest output is the wrong one"

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        """With the angle between each forward weight and its feedback, in degrees."""
        angles = {}
        for k in self.hidden:
            forward, back = (
                self.engine.weights[f"basal{k + 1}"],
                self.engine.weights[f"top_down{k}"].mT,
            )
            forward, back = (w.flatten(1).cpu().double() for w in (forward, back))
            cosine = cosine_similarity(forward, back)
            angles[f"angle{k}"] = cosine.clamp(-1, 1).acos().rad2deg()
        return means | angles

    def pictures(self, chunk: Chunk) -> Pictures:
        return {"basal1": self.engine.weights["basal1"][0].cpu().numpy()}
