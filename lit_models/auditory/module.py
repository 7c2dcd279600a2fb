"""Context-gated learning from reward. Equation numbers are the thesis's."""

from torch import Tensor
from torch.nn.functional import softplus

from datamodules.stream import Stream
from lit_models.auditory.network import AuditoryCortex
from lit_models.auditory.observer import MEASURES, AuditoryObserver
from lit_models.rule import Activity, Changes, Moment, drive, outer


class ContextGated(AuditoryCortex):
    """REINFORCE for every weight, with a reward that depends on the context."""

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 4.2-4.4 and 4.6-4.9."""
        o, noise, behaving = self.options, now.noise, now.gate
        context = o.has_context * behaving * drive(self.context, now.stimulus)
        current = drive(self.input, now.stimulus) + context
        rates = now.silence("cortex", softplus(current, o.sharpness) + o.noise * noise["cortex"])
        decoded = drive(self.decoder, rates) + o.reconstruction_noise * noise["reconstruction"]
        error = (now.stimulus - decoded).square().sum(1, keepdim=True)
        decision = drive(self.readout, rates) + o.decision_noise * noise["decision"]
        choice = (decision > o.threshold).float()
        correct = (choice == now.targets["is_target"]).float()
        cost = o.activity_cost * rates.abs().mean(1, keepdim=True)
        reward = now.broadcast("reward", behaving * correct - (1 - behaving) * error - cost)
        measures = zip(MEASURES, (-reward, correct, error, choice), strict=True)
        return {"cortex": rates, "reward": reward, **dict(measures)}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """Eqs. 4.5 and 4.11-4.14. A unit's noise over its variance is its draw over its sd."""
        o, noise, surplus = self.options, now.noise, activity["reward"] - self.baseline
        passive = (1 - now.gate) * self.development_rate * surplus
        behaving = now.gate * self.behaviour_rate * surplus
        deciding = now.gate * self.decision_rate * surplus
        score, rates = noise["cortex"] / o.noise, activity["cortex"]
        return {
            "input": outer((passive + o.input_learns * behaving) * score, now.stimulus),
            "context": outer(o.has_context * behaving * score, now.stimulus),
            "decoder": outer(passive * noise["reconstruction"] / o.reconstruction_noise, rates),
            "readout": outer(deciding * noise["decision"] / o.decision_noise, rates),
            "baseline": o.baseline_rate * surplus,
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {name: activity[name][:, 0] for name in MEASURES}

    def usual_gate(self, timesteps: Tensor, stream: Stream) -> Tensor:
        """Passive through development, and then behaving."""
        return timesteps >= (stream._framework.task_start or 0)

    def make_observer(self) -> AuditoryObserver:
        return AuditoryObserver(self.engine)
