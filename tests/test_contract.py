"""What holds for every learner. Each shipped config is run through it, on both backends."""

import json
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image
from torch.overrides import TorchFunctionMode

from lightning_app.commands.invocation import Invocation
from lightning_app.config.files import flatten, read_config, shipped_configs
from lightning_app.inference.obtaining import untrained
from tests.support import (
    ROOT,
    assembled,
    assert_identical,
    assert_same_weights,
    disagreements,
    metrics,
    resume,
    run,
    saved,
    write_mnist,
)

BRIEF = [
    "--data.timesteps=70",
    "--trainer.max_epochs=2",
    "--trainer.limit_val_batches=1",
    "--trainer.check_val_every_n_epoch=2",
    "--trainer.val_check_interval=1.0",
    "--trainer.num_sanity_val_steps=0",
]


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for number, samples in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (6, 4000))):
        soundfile.write(folder / f"{number}.wav", samples, 8000)
    pixels = np.random.default_rng(0).integers(0, 256, (100, 140), np.uint8)
    Image.fromarray(pixels).save(folder / "scene.png")
    write_mnist(folder, images=150)
    return folder


SHORT_DATA = {
    "LatentProcess": "held_out_steps=50",
    "AudioFolder": "path={files}",
    "Recording": "path={files}",
    "RandomDots": "held_out_trials=4 shortest=5 mean_extra=4 longest=12",
    "DriftingAngle": "held_out_angles=4 held_out_steps=8 trial_steps=60",
    "Tones": "development_trials=30 stage_trials=[20,20,20] held_out_trials=30",
    "Steady": "held_out_steps=50 level=3000",
    "Prototypes": "held_out_steps=50 hold_steps=5",
    "Waveform": "held_out_steps=50 period_steps=40",
    "Waves": "channels=5",
    "Bars": "hold_ms=5 fade_ms=4.5 held_out_patterns=4",
    "DigitPatterns": "path={files} size=5 step_ms=3 held_out_patterns=1",
    "RandomPatterns": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "Association": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "TeacherNetwork": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "Digits": "path={files}",
    "Scenes": "path={files} size=3 step_ms=3 held_out_patterns=1",
    "SpeechBands": "path={files} step_ms=2 held_out_patterns=12",
    "RecordedSignal": "path={files} frame_ms=3 held_out_patterns=9",
}
SHORT_WAITS = {"model.settling_steps": 10, "gate.closed_until": 30, "model.prune_seconds": 0.05}
CONFIGS = {name: read_config(path) for name, path in shipped_configs().items()}
CONFIGS |= {str(path): read_config(path) for path in sorted(ROOT.glob("examples/*.yaml"))}
_MODELS = {name: flatten(config["model"]) | {"replicas": 1} for name, config in CONFIGS.items()}
DISTINCT = sorted({str(sorted(model.items())): name for name, model in _MODELS.items()}.values())
_KINDS = {(c["model"]["class_path"], c["data"]["class_path"]): n for n, c in CONFIGS.items()}
TYPICAL = sorted({*_KINDS.values()} - {"impression/wake_sleep"} | {"impression/synthetic"})
"""One config of each learner on each stream gets every test. Distinct ones compare the backends."""


def brief(name, files):
    short = SHORT_DATA[CONFIGS[name]["data"]["class_path"].rpartition(".")[2]].split()
    options = [f"--data.{option.format(files=files)}" for option in short]
    given = flatten(CONFIGS[name])
    options += [f"--{key}={value}" for key, value in SHORT_WAITS.items() if key in given]
    if stages := given.get("model.stage_seconds"):
        options.append(f"--model.stage_seconds={[0.03] * len(stages)}")
    if layers := given.get("model.layers"):
        options.append(f"--model.layers={[min(size, 18) for size in layers]}")
    return [f"--config={name}", *BRIEF, "--data.chunk_steps=50", *options]


@pytest.fixture(params=TYPICAL, ids=lambda name: name.removeprefix(f"{ROOT}/"))
def config(request, files):
    return [*brief(request.param, files), "--inactivation.events=[]"]


@pytest.fixture(params=["torch", "numba"])
def options(request, config):
    return [*config, f"--model.backend={request.param}"]


def fit(folder, *options):
    run("fit", f"--run_dir={folder}", *options)
    return Path(folder)


def application(options):
    app = assembled(*options)
    app.prepare()
    return app


@pytest.mark.parametrize("name", sorted(CONFIGS.keys() - DISTINCT))
def test_the_other_configs_run(name, files):
    assert saved(fit("run", *brief(name, files)))["clock"] == 140


@pytest.mark.parametrize("name", DISTINCT, ids=lambda name: name.removeprefix(f"{ROOT}/"))
def test_backends_agree(name, files, capsys):
    config = [*brief(name, files), "--inactivation.events=[]"]
    for backend in "torch", "numba":
        fit(backend, *config, f"--model.backend={backend}", "--model.replicas=2")
    assert saved("numba")["clock"] == 140
    assert "as compiled code" in capsys.readouterr().out
    start = application([*config, "--model.replicas=2"]).learner.state_dict()
    defined, compiled = (saved(backend)["state_dict"] for backend in ("torch", "numba"))
    assert disagreements(start, defined, compiled) == []
    for name in start:  # The control: freezing any one tensor that moves is noticed.
        if not name.endswith("_residue") and not torch.equal(start[name], defined[name]):
            frozen = {key: start[key] for key in start.keys() & {name, f"{name}_residue"}}
            assert disagreements(start, defined, compiled | frozen) == [name]
    for name, values in metrics("torch").items():
        if name.startswith("val/") and "metric_" not in name:  # Four trials fit no curve.
            assert metrics("numba")[name] == pytest.approx(values, rel=1e-3, abs=1e-4)


def test_resume_chunk_size_and_evaluation_change_nothing(options):
    whole = fit("whole", *options)
    start = fit("untrained", *options, "--trainer.max_steps=0", "--trainer.num_sanity_val_steps=1")
    assert not torch.equal(
        *(torch.cat([w.flatten() for w in saved(f)["state_dict"].values()]) for f in (whole, start))
    )

    stopped = fit("stopped", *options, "--data.chunk_steps=13", "--trainer.max_steps=7")
    assert saved(stopped)["clock"] == 83  # In mid-pass, and in mid-phase.
    resume(stopped, "--trainer.max_steps=-1", "--data.chunk_steps=31")
    assert_same_weights(stopped, whole)
    assert_same_weights(fit("unevaluated", *options, "--trainer.limit_val_batches=0"), whole)


def test_a_replica_does_not_depend_on_the_others(options):
    few, many = (
        saved(fit(f"run{n}", *options, f"--model.replicas={n}"))["state_dict"] for n in (2, 5)
    )
    assert any(not torch.equal(values[0], values[1]) for values in few.values())
    first = {name: values[:2] for name, values in many.items()}
    if "--model.backend=numba" in options:
        assert_identical(few, first)
    else:
        torch.testing.assert_close(few, first, rtol=1e-3, atol=1e-5)


def with_lesions(options):
    """Neuron 0 of each population throughout, more on some trials, and a pause in plasticity."""
    names = list(application(options).learner.blueprint.populations)
    events = [{"population": name, "neurons": [0]} for name in names]
    events.append({"population": names[-1], "share": 0.5, "trials": 0.5, "trial_steps": 9})
    events.append(
        {"population": names[0], "share": 0, "start": 20, "stop": 45, "plasticity": False}
    )
    return [*options, f"--inactivation.events={json.dumps(events)}"]


def test_silenced_neurons_neither_fire_nor_learn(config):
    states, options = [], with_lesions(config)
    for backend, edges in ("torch", [0, 70]), ("numba", [0, 70]), ("numba", [0, 20, 45, 53, 70]):
        app = application([*options, f"--model.backend={backend}", "--model.replicas=2"])
        learner, network = app.learner, app.learner.blueprint
        seen = {0: deepcopy(learner.weights)}
        for start, stop in pairwise(edges):
            learner.engine.learn(app.mark(app.stream.read("train", start, stop - start)))
            seen[stop] = deepcopy(learner.weights)
        for name, (post, pre) in network.sides.items():
            if post:
                assert_identical(seen[0][name][:, 0], seen[70][name][:, 0])
            if pre:
                assert_identical(seen[0][name][..., 0], seen[70][name][..., 0])
        chunk = app.mark(app.stream.read("val", 0, 12))
        traces = learner.engine.run(
            chunk, learner.engine.resting_state(), record=network.populations
        )
        assert not any(traces[name][..., 0].any() for name in network.populations)
        states.append({**learner.state_dict(), **traces})
    assert_identical(seen[20], seen[45])
    learned = any(not torch.equal(seen[45][name], seen[70][name]) for name in network.weights)
    # These events leave some of the classic rules no output neuron.
    assert learned == (max(network.populations.values()) > 1) or "classic/" in config[0]
    torch.testing.assert_close(states[0], states[1], rtol=2e-3, atol=1e-4)
    assert_identical(states[1], states[2])


class Float32Only(TorchFunctionMode):
    """Apple's GPUs have no float64."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert not (getattr(result, "is_meta", False) and result.dtype == torch.float64), function
        return result


def test_the_definition_needs_no_cpu_and_reads_nothing_back(config):
    """On PyTorch's meta device, a tensor made elsewhere or a value sent to the host is an error."""
    app = application(with_lesions(config))
    learner = app.learner.to("meta")
    chunk = app.mark(app.stream.read("train", 0, 25).to("meta"))
    for learning in True, False:
        with Float32Only():
            traces = learner.engine.run(chunk, learner.engine.state, learning=learning)
        assert {trace.device.type for trace in traces.values()} == {"meta"}


def test_stepping_equals_encode_and_learn(config):
    whole, stepped = (untrained(Invocation.parse("fit", config).settings) for _ in range(2))
    chunk = whole.stream.read("train", 0, 11)
    rows, targets = chunk.stimulus.numpy(), {k: chunk.targets[k] for k in whole.inputs.target_sizes}
    shown = targets if whole.observer.outputs_need_targets else {}
    seen = [
        stepped.step(row, targets={k: v[n] for k, v in shown.items()}) for n, row in enumerate(rows)
    ]
    for key, values in whole.encode(rows, targets=shown).items():
        join = np.concatenate if key in ("time_ms", "neuron") else np.stack
        np.testing.assert_array_equal(join([step[key] for step in seen]), values)
    for step, row in enumerate(rows):
        given = {name: values[step] for name, values in targets.items()}
        stepped.step(row, learn=True, targets=given, ends_trial=step == 10)
    before = whole.weights()
    whole.learn(rows, targets=targets)
    np.testing.assert_equal(stepped.weights(), whole.weights())
    waits = "settling_steps" in str(config) or "reward_stdp" in config[0]  # For its first spike.
    assert waits or any((before[name] != values).any() for name, values in whole.weights().items())
