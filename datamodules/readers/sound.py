"""An audio file as log-mel frames, in memory that does not grow with its length."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cache, lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from datamodules.block import Block
from datamodules.errors import InputError

EXTENSIONS = (".wav", ".flac", ".ogg", ".mp3")

RATE = 22_050
WINDOW = 2048
HOP = 512
BANDS = 128
RANGE_DB = 80.0
ZERO_CROSSINGS = 6
"""On each side of the resampler's filter."""


class Recipe(NamedTuple):
    rate: int = RATE
    window: int = WINDOW
    hop: int = HOP
    bands: int = BANDS
    range_db: float = RANGE_DB
    zero_crossings: int = ZERO_CROSSINGS

    @property
    def channels(self) -> list[str]:
        return [f"mel{band:03}" for band in range(self.bands)]


RECIPE = Recipe()
CHANNELS = RECIPE.channels

LEAST_RATE, MOST_RATE = 100, 1_000_000
_LEAST_SOUND_RATE = 4_000
BLOCK_FRAMES = 512
KEPT_BLOCKS = 16
"""About three minutes. Keeping many more fragments the heap by hundreds of megabytes."""


def read_sound(path: Path, recipe: Recipe = RECIPE) -> Iterator[Block]:
    """Mel frames in decibels, from 80 at the file's peak down to 0. Silence is 0 throughout."""
    # No frame is known before the peak is, so a file too long to keep is transformed twice.
    powers = _mel_powers(path, recipe)
    kept = list(islice(powers, KEPT_BLOCKS))
    peak = max(power.max() for power in chain(kept, powers))
    notes = [] if peak else [f"{path.name} is silent."]
    notes += _averaging(path)
    for power in kept if len(kept) < KEPT_BLOCKS else _mel_powers(path, recipe):
        above_floor = power / (peak or 1) * 10 ** (recipe.range_db / 10)
        yield Block(10 * np.log10(np.maximum(above_floor, 1)), recipe.channels, notes)


def _averaging(path: Path) -> list[str]:
    import soundfile

    with path.open("rb") as file:
        found = soundfile.info(file)
    averaged = f"Averaged the {found.channels} channels of the audio. " * (found.channels > 1)
    if found.channels > 2 or found.samplerate < _LEAST_SOUND_RATE:
        return [f"warning: {averaged}Sound is read as mel bands. Save electrodes as .npy instead."]
    return [averaged.strip()] if averaged else []


def _mel_powers(path: Path, recipe: Recipe) -> Iterator[np.ndarray]:
    samples = _centred(_samples(path, recipe), recipe.window)
    for piece in _overlapping(samples, BLOCK_FRAMES * recipe.hop, recipe.window - recipe.hop):
        if len(piece) >= recipe.window:
            power = _apply(_mel_transform(recipe), piece).T
            if not np.isfinite(power).all():
                raise InputError(
                    f"{path} has samples that are NaN, infinite or far too large.\n"
                    "Export it again, or remove it."
                )
            yield power


def _samples(path: Path, recipe: Recipe) -> Iterator[np.ndarray]:
    """The mean of a file's channels at the recipe's rate, in at least one block."""
    import soundfile

    class Sequential(soundfile.SoundFile):
        # Otherwise soundfile seeks after every read, which makes an MP3's decoder drop samples.
        def seekable(self) -> bool:
            return False

    def mono(sound: Sequential) -> Iterator[np.ndarray]:
        size = max(1, BLOCK_FRAMES * HOP // sound.channels)
        block = sound.read(size, dtype="float32", always_2d=True)
        if not len(block):
            raise InputError(f"{path} holds no samples.\nRecord it again, or remove it.")
        while len(block):
            yield _apply(lambda samples: samples.mean(1), block)
            block = sound.read(size, dtype="float32", always_2d=True)

    # For a file that cannot be opened, Python gives the cause and libsndfile does not.
    path.open("rb").close()
    try:
        # As bytes, because soundfile cannot encode a name that is not valid UTF-8.
        with Sequential(os.fsencode(path) if os.name == "posix" else path) as sound:
            if not LEAST_RATE <= sound.samplerate <= MOST_RATE:
                raise InputError(
                    f"{path} has a sample rate of {sound.samplerate:,} Hz.\n"
                    f"Export it at a rate from {LEAST_RATE:,} to {MOST_RATE:,} Hz, or remove it."
                )
            yield from _resampled(mono(sound), sound.samplerate, recipe)
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path} is damaged or is not audio: {error.error_string.rstrip('.')}.\n"
            "Export it again as WAV, FLAC, OGG or MP3, or remove it."
        ) from error


def _resampled(blocks: Iterable[np.ndarray], rate: int, recipe: Recipe) -> Iterator[np.ndarray]:
    # The filter bank grows with the ratio's terms, to gigabytes at 44,101 Hz. This limit leaves
    # every usual rate exact, and moves any other by at most 0.1%.
    period_in, period_out = Fraction(rate, recipe.rate).limit_denominator(1000).as_integer_ratio()
    resample = _resampler(period_in, period_out, recipe.zero_crossings)
    # Pieces start on whole periods, and overlap by margins that cover the filter's reach.
    margin = math.ceil(2 * recipe.zero_crossings / min(period_in, period_out))
    stride = math.ceil(BLOCK_FRAMES * HOP / period_out)
    silence = [np.zeros(margin * period_in, np.float32)]
    padded = chain(silence, blocks, silence)
    for piece in _overlapping(padded, stride * period_in, 2 * margin * period_in):
        yield _apply(resample, piece)[margin * period_out : -margin * period_out]


def _centred(blocks: Iterator[np.ndarray], window: int) -> Iterator[np.ndarray]:
    """Mirror half a window at each end. The first block is longer than that, or the only one."""
    half = window // 2
    tail = next(blocks)
    yield np.pad(tail, (half, 0), mode="reflect")
    for block in blocks:
        yield block
        tail = np.concatenate([tail[-window:], block])
    yield np.pad(tail[-window:], (0, half), mode="reflect")[-half:]


def _overlapping(blocks: Iterable[np.ndarray], stride: int, overlap: int) -> Iterator[np.ndarray]:
    """The same samples in pieces of `stride + overlap`, `stride` apart. The last may be shorter."""
    pending = np.empty(0, np.float32)
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) > stride + overlap:
            yield pending[: stride + overlap]
            pending = pending[stride:]
    yield pending


def _apply(transform: Callable[[Any], Any], samples: np.ndarray) -> np.ndarray:
    import torch  # Only here, so that other formats are read without it.

    # On one thread. More would change the rounding, and so the data's digest; and on a busy
    # machine they wait for each other far longer than a short file takes.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return np.asarray(transform(torch.from_numpy(samples)).numpy())
    finally:
        torch.set_num_threads(threads)


@lru_cache(maxsize=8)
def _resampler(period_in: int, period_out: int, zero_crossings: int) -> Any:
    from torchaudio.transforms import Resample

    return Resample(period_in, period_out, lowpass_filter_width=zero_crossings)


@cache
def _mel_transform(recipe: Recipe) -> Any:
    from torchaudio.transforms import MelSpectrogram

    return MelSpectrogram(
        recipe.rate,
        recipe.window,
        hop_length=recipe.hop,
        n_mels=recipe.bands,
        center=False,
        norm="slaney",
        mel_scale="slaney",
    )
