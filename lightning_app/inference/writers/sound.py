"""Mel frames back to a WAV file."""

import io
from pathlib import Path

import numpy as np
import soundfile
import torch

from datamodules.readers.sound import BANDS, HOP, RANGE_DB, RATE, WINDOW
from lightning_app.system.storage import write_bytes

LEAST_FRAMES = WINDOW // HOP + 1
MOST_FRAMES = 600 * RATE // HOP
_PEAK = 0.9


def write_wav(path: Path, frames: np.ndarray) -> None:
    """Frames hold no phase, so Griffin and Lim's iteration estimates one."""
    from torchaudio.functional import griffinlim, melscale_fbanks

    bank = melscale_fbanks(WINDOW // 2 + 1, 0, RATE / 2, BANDS, RATE, "slaney", "slaney")
    mel_power = 10 ** (torch.tensor(frames, dtype=torch.float32).clamp(0, RANGE_DB) / 10)
    power = (mel_power @ torch.linalg.pinv(bank)).clamp(min=0).T
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        window = torch.hann_window(WINDOW)
        wave = griffinlim(power, window, WINDOW, HOP, WINDOW, 2, 32, 0.99, None, rand_init=True)
    samples, content = (wave * _PEAK / wave.abs().max()).numpy(), io.BytesIO()
    # In memory first, because soundfile swallows the error of a file on a full disk.
    soundfile.write(content, samples, RATE, "PCM_16", format="WAV")
    write_bytes(path, content.getvalue())
