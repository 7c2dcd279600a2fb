"""The metrics as the user reads them."""

from torch import Tensor

from datamodules.chunk import Split
from datamodules.corpus import Corpus
from datamodules.stream import Stream
from lightning_app.analysis.pca import pca_r2
from lit_models.learner import Learner

_MOST_PCA_VALUES = 2**23
_PCA_PIECES = 500


def score_rows(learner: Learner, stream: Stream) -> dict[str, str]:
    """Each metric's mean and spread for each point of a scan, and PCA's R² on users' data."""
    rows = {}
    for name, values in learner.observer.metrics.items():
        split, _, metric = name.partition("/")
        remark = (
            f"  ({learner.observer.remarks[metric]})" if metric in learner.observer.remarks else ""
        )
        for label, replicas in (learner.engine.ensemble.groups() or {"": slice(None)}).items():
            rows[f"{name} {label}".strip()] = _mean_and_spread(values[replicas]) + remark
        if metric == "r2" and isinstance(stream, Corpus):
            size = min(learner.blueprint.populations.values())
            r2 = pca_baseline(stream, "test" if split == "test" else "val", size)
            rows["PCA's r2"] = f"{r2:.5g}  ({size} components)"
    return rows


def pca_baseline(stream: Stream, split: Split, components: int) -> float:
    """Fitted on the training part, or on evenly spread pieces of a long one."""
    length, most = (
        stream.length("train"),
        max(_PCA_PIECES, _MOST_PCA_VALUES // len(stream.channels)),
    )
    steps, stride = (
        (length, length) if length <= most else (most // _PCA_PIECES, length // _PCA_PIECES)
    )
    starts = range(0, length - steps + 1, stride)
    training = [stream.read("train", start, steps).stimulus.numpy() for start in starts]
    return pca_r2(training, (chunk.stimulus.numpy() for chunk in stream.chunks(split)), components)


def _mean_and_spread(values: Tensor) -> str:
    finite = values[values.isfinite()]
    spread = f" ± {finite.std():.2g}" if len(finite) > 1 else ""
    return f"{finite.mean():.5g}{spread}" if len(finite) else "not finite"
