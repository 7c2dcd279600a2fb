"""The metrics as the user reads them, beside what simpler methods reach."""

import math

from torch import Tensor

from datamodules.chunk import Chunk, Split
from datamodules.corpus import Corpus
from datamodules.recording import Recording
from datamodules.stream import Stream
from lightning_app.analysis.pca import Stretch, linear_scores
from lit_models.learner import Learner

_MOST_PCA_VALUES = 2**23
_PCA_PIECES = 500
_FAR_BELOW, _NO_BETTER = 0.1, 0.002


def score_rows(learner: Learner, stream: Stream) -> dict[str, str]:
    """Each metric's mean and spread for each point of a scan. On users' data, PCA's too."""
    rows, observer, peers = {}, learner._framework.observer, None
    size = min(learner._framework.blueprint.populations.values(), default=0)
    for name, values in observer.metrics.items():
        split, _, metric = name.partition("/")
        remark = f"  ({observer.remarks[metric]})" if metric in observer.remarks else ""
        for label, replicas in (
            learner._framework.engine.ensemble.groups() or {"": slice(None)}
        ).items():
            rows[f"{name} {label}".strip()] = mean_and_spread(values[replicas]) + remark
        if metric in ("r2", "next_r2") and isinstance(stream, Corpus):
            peers = peers or baselines(stream, "test" if split == "test" else "val", size)
            if math.isfinite(pca := peers["pca"][metric]):
                rows[f"PCA's {metric}"] = f"{pca:.5g}  ({size} components)"
    judged = [v for k, v in observer.metrics.items() if k.endswith(f"/{observer.headline}")]
    if peers and judged and isinstance(stream, Recording):
        best = float(judged[0].nan_to_num(-math.inf).max())
        if warning := _warning(learner, stream, best, peers):
            rows["warning"] = warning
    return rows


def _warning(
    learner: Learner, stream: Recording, ours: float, peers: dict[str, dict[str, float]]
) -> str:
    metric = learner._framework.observer.headline
    pca, random = peers["pca"][metric], peers["random"][metric]
    if math.isnan(pca):
        return (
            "The held-out part is flat, so it has no R², and the latest checkpoint counts as the "
            "best. Cut the flat stretch off the recording."
        )
    if not learner._framework.engine.clock:
        return ""
    remedy = "Try more --data.timesteps, a third of the --model.rate, or leaving out odd channels."
    if ours < pca - _FAR_BELOW or ours < pca / 2 > 0.01:
        return f"{metric} is far below PCA's. {remedy}"
    if ours < random + _NO_BETTER:
        if pca < random + 10 * _NO_BETTER:
            remedy = "PCA hardly beats them either, so try fewer --model.latents."
        return (
            f"{metric} is no better than the {random:.3g} of frozen random basal weights. {remedy}"
        )
    if stream.counts and not learner._framework.observer.gives_counts and metric == "r2":
        return "The data are counts, for which --config impression/filter usually does better."
    return ""


def baselines(stream: Stream, split: Split, size: int) -> dict[str, dict[str, float]]:
    """Fitted on the training part, or on evenly spread pieces of a long one."""
    length = stream.length("train")
    most = max(2 * _PCA_PIECES, _MOST_PCA_VALUES // len(stream.channels))
    steps, stride = (
        (length, length) if length <= most else (most // _PCA_PIECES, length // _PCA_PIECES)
    )
    starts = range(0, length - steps + 1, stride)
    training = [_stretch(stream.read("train", start, steps)) for start in starts]
    return linear_scores(training, map(_stretch, stream._framework.chunks(split)), size)


def _stretch(chunk: Chunk) -> Stretch:
    return Stretch(chunk.stimulus.numpy(), chunk.resets.numpy())


def mean_and_spread(values: Tensor) -> str:
    finite = values[values.isfinite()]
    spread = f" ± {finite.std():.2g}" if len(finite) > 1 else ""
    return f"{finite.mean():.5g}{spread}" if len(finite) else "not finite"
