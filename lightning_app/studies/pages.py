"""Reports as self-contained web pages."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, FileSystemLoader

from lightning_app.system.storage import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_page(out: Path, template: str, **values: Any) -> None:
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    templates = Environment(loader=loader, autoescape=True)
    templates.filters["describe"] = in_words
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    page = templates.get_template(template).render(values)
    write_bytes(out / "index.html", page.encode(errors="backslashreplace"))


def as_png(figure: "Figure") -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


def in_words(value: Any) -> str:
    """A number, or the mean and standard deviation of one over seeds."""
    if isinstance(value, str):
        return value
    values = np.asarray(value, float)
    if (lost := int((~np.isfinite(values)).sum())) and values.size > lost:
        return f"{in_words(values[np.isfinite(values)])}, and {lost} diverged"
    if values.size == 1:
        return _number(values.item(), 4)
    return f"{_number(values.mean(), 4)} ± {_number(values.std(ddof=1), 2)} (n = {values.size})"


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
