"""A TensorBoard event file.

PyTorch's writer uses a thread, where a full disk would end in a traceback of its own.
"""

import io
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from lightning_app.system.storage import writing

_PREFIX = "events.out.tfevents."
_BINS = 50


class EventFile:
    def __init__(self, folder: Path, first_step: int) -> None:
        """Readers drop what earlier files hold from `first_step` on, so each curve stays single."""
        # They take the files in order of name.
        stamps = [path.name.split(".")[3] for path in folder.glob(f"{_PREFIX}*")]
        stamp = max([int(time.time()), *(int(s) + 1 for s in stamps if s.isdecimal())])
        self.path = folder / f"{_PREFIX}{stamp}.impression"
        self._write([{"file_version": "brain.Event:2"}], 0)
        self._write([{"session_log": SessionLog(status=SessionLog.START)}], first_step)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        self._write(({"summary": summary.scalar(*item)} for item in values.items()), step)

    def image(self, name: str, pixels: np.ndarray, step: int) -> None:
        content, (height, width, colours) = io.BytesIO(), pixels.shape
        Image.fromarray(pixels).save(content, "png", compress_level=1)  # Five times as fast.
        image = Summary.Image(
            height=height, width=width, colorspace=colours, encoded_image_string=content.getvalue()
        )
        self._write([{"summary": Summary(value=[Summary.Value(tag=name, image=image)])}], step)

    def histogram(self, name: str, values: np.ndarray, step: int) -> None:
        self._write([{"summary": summary.histogram(name, values, _BINS)}], step)

    def hyperparameters(
        self, options: Mapping[str, Any], metrics: Iterable[str], step: int
    ) -> None:
        plain = {k: v if isinstance(v, float | int) else str(v) for k, v in options.items()}
        parts = summary.hparams(plain, dict.fromkeys(metrics, 0))
        self._write(({"summary": part} for part in parts), step)

    def _write(self, events: Iterable[dict[str, Any]], step: int) -> None:
        with writing(self.path), self.path.open("ab") as file:
            for event in events:
                record = Event(wall_time=time.time(), step=step, **event)
                RecordWriter(file).write(record.SerializeToString())
