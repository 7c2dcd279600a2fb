"""Programs that use only what the first release offered, so that this file runs there too."""

from pathlib import Path

import h5py
import numpy as np
import soundfile
import torch

from lightning_app.cli import main
from lit_models import Learner, drive, outer


class Plain(Learner):
    """A Hebbian rule. Each subclass computes the same in another way."""

    name = "weight"

    def build(self, network, channels):
        network.add_population("output", 2)
        network.add_weight(self.name, (2, channels), np.eye(2, channels), post="output")

    def seen(self, now):
        return now.stimulus

    def respond(self, now, before):
        return {"output": drive(getattr(self, self.name), self.seen(now)).tanh()}

    def plasticity(self, now, activity):
        return {self.name: 0.01 * outer(activity["output"], now.stimulus)}

    def measure(self, now, activity):
        return {"loss": activity["output"].square().mean(1)}


class Sparse(Plain):
    def build(self, network, channels):
        super().build(network, channels)
        self.wiring = torch.eye(channels).to_sparse()

    def seen(self, now):
        return torch.sparse.mm(self.wiring, now.stimulus.T).T


class NamedObserver(Plain):
    name = "observer"


class SilencesNothing(Plain):
    def seen(self, now):
        return now.silence("retina", now.stimulus)


def write_recordings():
    """The same three channels as a.csv, a.npy and a.h5, and a rising tone as a.wav."""
    values = np.sin(np.arange(60)[:, None] / [3, 5, 7]).round(3)
    np.savetxt("a.csv", values, "%.3f", ",", header="a,b,c", comments="")
    np.save("a.npy", values)
    with h5py.File("a.h5", "w") as file:
        file["signal"] = values
    time = np.arange(22_050) / 22_050
    soundfile.write("a.wav", 0.5 * np.sin(2 * np.pi * (200 + 2000 * time) * time), 22_050)


def _rule(name):
    return "--data.path=a.npy", f"--model={__name__}.{name}"


PROGRAMS = {
    "variable on a CSV": ("--data.path=a.csv", "--data.variable=signal"),
    "variable on .npy": ("--data.path=a.npy", "--data.variable=signal"),
    "bin_seconds on a CSV": ("--data.path=a.csv", "--data.bin_seconds=0.1"),
    "header on .npy": ("--data.path=a.npy", "--data.header=true"),
    "separator on .npy": ("--data.path=a.npy", "--data.separator=;"),
    "encoding on HDF5": ("--data.path=a.h5", "--data.encoding=cp1251"),
    "time_axis on sound": ("--data.path=a.wav", "--data.time_axis=1"),
    "a sparse attribute": _rule("Sparse"),
    "a weight named observer": _rule("NamedObserver"),
    "silence with no population": _rule("SilencesNothing"),
}
CONFIG = f"""
model: {{class_path: {__name__}.Plain}}
data: {{class_path: datamodules.recording.Recording, init_args: {{timesteps: 40}}}}
trainer: {{max_epochs: 1, val_check_interval: 1.0, enable_progress_bar: false}}
"""


def learned(folder, *flags):
    """The weights from the first three channels, after a short run of the command line."""
    Path("config.yaml").write_text(CONFIG)
    main(["fit", "--config=config.yaml", f"--run_dir={folder}", *flags])
    state = torch.load(Path(folder, "last.ckpt"))["state_dict"]
    return next(iter(state.values()))[0, :, :3].flatten().tolist()
