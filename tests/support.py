"""What several test files need."""

import csv
import importlib
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from datamodules.recording import Recording
from lightning_app.cli import main
from lightning_app.commands.invocation import Invocation
from lightning_app.commands.reproduction import check
from lightning_app.studies.claims import Outcome
from lightning_app.studies.lab import Lab
from lightning_app.system.lightning import contained
from lightning_app.training.assembly import Parts, describe

ROOT = Path(__file__).parent.parent
SMALL = [
    "--config=impression/synthetic",
    "--data.channels=6",
    "--data.latents=2",
    "--data.held_out_steps=100",
    "--data.timesteps=2000",
    "--model.latents=[3]",
]
FEW_VALIDATIONS = "--trainer.val_check_interval=0.25"
"""The usual twenty validations, each with its checkpoints, are half of a small run's time."""


def latent_signal(steps, channels, latents, seed=0):
    """AR(1) latents mixed into noisy channels."""
    rng = np.random.default_rng(seed)
    hidden = lfilter([1], [1, -0.975], 0.22 * rng.normal(size=(steps, latents)), axis=0)
    mixing = rng.normal(size=(latents, channels)) / latents**0.5
    return hidden @ mixing + 0.2 * rng.normal(size=(steps, channels))


def write_table(path, values, names):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([names, *values.tolist()])
    return path


def opened(path, **options):
    stream = Recording(path=str(path), **options)
    stream.open()
    return stream


def values_of(stream):
    return stream.data.values + stream.data.origin


def assert_holds(stream, values, names=None):
    np.testing.assert_allclose(values_of(stream), values, rtol=0, atol=2e-6 * np.ptp(values))
    assert names is None or stream.channels == list(names)
    return stream


def told(stream):
    return " ".join(stream.describe())


def spike_list():
    """Ten seconds of four units: each spike's time and unit, and the counts in bins of 20 ms."""
    rng = np.random.default_rng(0)
    times = (np.r_[0, np.sort(rng.choice(10_000, 598, replace=False)), 9_999] + 0.5) / 1000
    units = np.r_[0, rng.integers(0, 4, 598), 0]
    return times, units, np.histogram2d(times, units, (500, 4), [(0, 10), (0, 4)])[0]


def write_mnist(root, images=120):
    """Random images in MNIST's format and layout."""
    raw, rng = Path(root, "MNIST", "raw"), np.random.default_rng(0)
    raw.mkdir(parents=True)
    for part in "train", "t10k":
        pixels = rng.integers(0, 256, (images, 28, 28), np.uint8)
        for name, values in ("images-idx3", pixels), ("labels-idx1", np.arange(images) % 10):
            header = np.array([0x800 + values.ndim, *values.shape], ">u4").tobytes()
            (raw / f"{part}-{name}-ubyte").write_bytes(header + values.astype("u1").tobytes())
    return root


def run(*arguments):
    main([str(argument) for argument in arguments])


def assembled(*options):
    """The parts of a run, from its flags."""
    return Parts(describe(Invocation.parse("fit", options).settings))


def fit(folder, *options):
    run("fit", *SMALL, f"--run_dir={folder}", *options)
    return Path(folder)


def resume(folder, *options):
    run("fit", "--config", Path(folder, "config.yaml"), "--ckpt_path=last", *options)


def refusal(capsys, *arguments):
    """The error that a command ends with."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run(*arguments)
    error = capsys.readouterr().err
    assert stop.value.code not in (0, None)
    assert error.startswith("error: ")
    return error


def saved(folder, name="last"):
    return torch.load(Path(folder, f"{name}.ckpt"), weights_only=True)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def assert_identical(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0)


def disagreements(start, defined, compiled, tolerance=0.01):
    """The tensors whose changes differ by more than this share. A residue counts with its own."""

    def whole(tensors, name):
        return tensors[name].double() + tensors.get(f"{name}_residue", 0)

    names = []
    for name in (name for name in start if not name.endswith("_residue")):
        change, other = (whole(after, name) - whole(start, name) for after in (defined, compiled))
        if (change - other).norm() > tolerance * change.norm():
            names.append(name)
    return names


def assert_same_weights(folder, other):
    assert saved(folder)["clock"] == saved(other)["clock"]
    assert_identical(saved(folder)["state_dict"], saved(other)["state_dict"])


def start(*arguments, **options):
    """The command in a process group of its own, with any peers on loopback."""
    return subprocess.Popen(
        [sys.executable, ROOT / "train.py", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        **options,
    )


def finish(process, code=0):
    """Its output, once it and its children have ended."""
    try:
        out, error = process.communicate(timeout=180)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == code, error
    assert "Traceback" not in error
    return out + error


def wait_for_training(process, folder, beyond=0):
    deadline = time.monotonic() + 180
    while not (Path(folder, "last.ckpt").exists() and saved(folder)["clock"] > beyond):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.01)


def printed_command(output):
    """The arguments of the last `fit` command in what the product printed."""
    return ["fit", *shlex.split(re.findall(r" fit (--.*)", output)[-1])]


def reproduced(paper, data=None):
    """Run a paper's claims at a tiny scale, and return them as `claims.json` has them.

    Each must reach a verdict beside a control, so `data` must hold all that the paper needs.
    """
    module = importlib.import_module(f"lightning_app.studies.experiments.{paper}")
    with contained():
        check(module.PAPER, Lab(Path("out/runs"), data=data, tiny=True), Path("out"))
    claims = {claim["id"]: claim for claim in json.loads(Path("out/claims.json").read_text())}
    for claim in claims.values():
        assert claim["passed"] is not None and claim["outcome"] != Outcome.RUN_FAILED, claim
        assert claim["summary"] and claim["control"]["summary"], claim
    return claims
