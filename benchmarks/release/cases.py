"""What both trees run: shipped configs, with some options changed."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Case:
    config: str
    model: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    gate: dict[str, Any] = field(default_factory=dict)
    warm_up: int = 20_000
    """Timesteps. A spiking network's cost depends on its rates, which take long to settle."""
    needs: str = ""
    """A folder in $IMPRESSION_DATA."""
    data_config: str = ""
    """Another config to take the stream from."""

    def changed(self, **model: Any) -> "Case":
        return replace(self, model=self.model | model)


_NEVER = 10**9
_SYNTHETIC = "impression/synthetic"
# Without first stages, all weights learn from the start, as they do for most of a run.
_UNSTAGED: dict[str, Any] = {"stage_seconds": [], "stage_feedforward": [], "stage_recurrent": []}

_MNIST = Case("balance/mnist", _UNSTAGED, warm_up=4_000_000, needs="MNIST/raw")
_SCENES = Case("balance/scenes", warm_up=500_000, needs="scenes")
_SPEECH = Case("balance/speech", warm_up=4_000_000, needs="fsdd/recordings")
# As `reproduce` runs them at its default scale.
_QUICK_MNIST = _MNIST.changed(update_every=10, speedup=10)
_QUICK_SCENES = _SCENES.changed(update_every=10, speedup=3, annealing_rate=1.4e-7 * 50 / 3)
_QUICK_SPEECH = _SPEECH.changed(update_every=10)

CASES = {
    "impression-small": Case(_SYNTHETIC, {"biases": "middle"}),
    "impression-deep": Case(
        _SYNTHETIC, {"biases": "middle", "latents": [100, 40]}, {"channels": 128}
    ),
    "impression-recording": Case("impression/recording", data_config=_SYNTHETIC),
    "impression-nvi": Case("impression/nvi"),
    "impression-backpropagation": Case("impression/backpropagation"),
    "impression-rotation": Case("impression/rotation"),
    "decision-bptt": Case("decision/hierarchical"),
    "decision-rflo": Case("decision/rflo"),
    "task-estimation": Case("task_plasticity/estimation"),
    "task-classification": Case("task_plasticity/classification"),
    "auditory-development": Case(
        "auditory/gated", data={"development_trials": _NEVER}, gate={"closed_until": _NEVER}
    ),
    "auditory-behaviour": Case("auditory/gated", warm_up=120_000),
    "balance-bars-analytic": Case("balance/bars", warm_up=500_000),
    "balance-bars-somatic": Case("balance/bars_somatic", warm_up=500_000),
    "balance-bars-simultaneous": Case("balance/bars_simultaneous", warm_up=500_000),
    "balance-bars-decay": Case("balance/bars_decay", warm_up=1_200_000),  # Past its first stage.
    "balance-bars-slow": Case("balance/bars_slow", warm_up=500_000),
    "balance-bars-pruned": Case("balance/bars_pruned", warm_up=500_000),  # Pruning has started.
    "balance-mnist-exact": _MNIST,
    "balance-mnist-quick": _QUICK_MNIST,
    "balance-mnist-somatic": _QUICK_MNIST.changed(scheme="somatic", feedforward_rate=4e-6),
    "balance-scenes-exact": _SCENES,
    "balance-scenes-quick": _QUICK_SCENES,
    "balance-scenes-somatic": _QUICK_SCENES.changed(
        scheme="somatic", neurons=60, firing_rate=1_000 / 60
    ),
    "balance-scenes-delayed": replace(
        _QUICK_SCENES.changed(neurons=200, firing_rate=5, update_every=1),
        data={"step_ms": 1.0},
        warm_up=200_000,
    ),
    "balance-speech-exact": _SPEECH,
    "balance-speech-quick": _QUICK_SPEECH,
    "balance-speech-somatic": _QUICK_SPEECH.changed(scheme="somatic"),
    "balance-speech-instant": _QUICK_SPEECH.changed(instant_inhibition=True),
    "microcircuit-continuous": Case("microcircuit/regression"),
    "microcircuit-mnist": Case("microcircuit/mnist", warm_up=2_000, needs="MNIST/raw"),
}
