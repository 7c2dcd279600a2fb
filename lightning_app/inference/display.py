"""How a model shows itself: a few lines of text, or in a notebook a table and its pictures."""

import base64
import io
from html import escape

import numpy as np
from PIL import Image

from lightning_app.callbacks.monitoring import pictures_of, pixels
from lightning_app.inference.responses import Arrays
from lightning_app.training.assembly import Parts
from lit_models.curve import Curve
from lit_models.learner import Learner
from lit_models.observer import Pictures

_MOST_WEIGHT_PICTURES = 4


def as_text(learner: Learner, timesteps: int, history: Arrays) -> str:
    rows = _summary(learner, timesteps, history)
    width = max(map(len, rows))
    return "\n".join([type(learner).__name__, *(f"  {k:<{width}}  {v}" for k, v in rows.items())])


def as_html(parts: Parts, history: Arrays) -> str:
    learner, pictures = parts.learner, _pictures(parts)
    if (objective := f"val/{learner.objective}") in history:
        curve = Curve(history["timesteps"], history[objective], "timesteps", objective)
        pictures = {"learning": curve, **pictures}
    rows = _summary(learner, parts.engine.clock, history).items()
    cells = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in rows)
    figures = "".join(_figure(name, pixels(picture)) for name, picture in pictures.items())
    return (
        f"<div><b>{escape(type(learner).__name__)}</b><table>{cells}</table>"
        f'<div style="display: flex; flex-wrap: wrap; gap: 1em">{figures}</div></div>'
    )


def _summary(learner: Learner, timesteps: int, history: Arrays) -> dict[str, str]:
    sizes = (f"{name} {size:,}" for name, size in learner._framework.blueprint.populations.items())
    rows = {"channels": f"{learner._framework.channels:,}", "neurons": ", ".join(sizes)}
    rows |= {
        "replicas": f"{learner._framework.engine.ensemble.total:,}",
        "timesteps": f"{timesteps:,}",
    }
    for name, values in history.items():
        if name != "timesteps" and len(finite := values[np.isfinite(values[:, -1]), -1]):
            last = int(history["timesteps"][-1])
            rows[name] = f"{finite.mean():.4g}" + f" at timestep {last:,}" * (last != timesteps)
    return rows


def _pictures(parts: Parts) -> Pictures:
    """The learner's own need its data. Otherwise, the first replica's weights."""
    has_data = parts.stream._framework.opened_with_seed is not None
    if has_data and (drawn := pictures_of(parts.learner, parts.stream, parts.inactivation)):
        return drawn
    matrices = [(k, w[0].numpy()) for k, w in parts.engine.main_weights.items() if w.ndim == 3]
    return dict(matrices[:_MOST_WEIGHT_PICTURES])


def _figure(name: str, image: np.ndarray) -> str:
    content, caption = io.BytesIO(), escape(name.replace("_", " "))
    Image.fromarray(np.ascontiguousarray(image)).save(content, "png")
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return (
        f'<figure style="margin: 0"><img src="{source}" alt="{caption}" '
        f'style="height: 180px; max-width: 480px"><figcaption>{caption}</figcaption></figure>'
    )
