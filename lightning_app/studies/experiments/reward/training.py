"""More training by hand, for claims about the moments between validations."""

from lightning_app.inference.model import Model
from lit_models.rule import Traces

UNVALIDATED = {"trainer.num_sanity_val_steps": 0, "trainer.limit_val_batches": 0}


def learn(run: Model, steps: int) -> Traces:
    """The run's next timesteps, each seed from its own stream."""
    chunk = run.parts.mark(run.stream.read("train", run.engine.clock, steps))
    chunk.own = run.stream.own_chunks(chunk, run.engine.ensemble.local)
    return run.engine.learn(chunk)
