"""What holds for every learner. Each shipped config is run through it, on both backends.

A config gets one whole fit. The other runs drive the engine directly, and are compared with it.
"""

from copy import deepcopy
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image
from torch.overrides import TorchFunctionMode

from lightning_app.callbacks.inactivation import Event
from lightning_app.commands.invocation import Invocation
from lightning_app.config.files import flatten, read_config, shipped_configs
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import trained
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.history import History
from lightning_app.training.assembly import Parts, describe
from lightning_app.training.restoring import restore
from tests.support import (
    ROOT,
    assert_identical,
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
WHOLE = [0, 50, 70, 120, 140]
"""The edges of the chunks in such a fit."""
STEPPED = 16
"""Enough timesteps for every learner to change a weight."""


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
    **dict.fromkeys(
        ["CartPole", "ReversingBandit", "Gymnasium"], "held_out_steps=50 episode_steps=9"
    ),
    "WaterMaze": "held_out_steps=50 episode_steps=9 cells_across=5 moves_at=60",
    "Waves": "channels=5",
    "Bars": "hold_ms=5 fade_ms=4.5 held_out_patterns=4",
    "DigitPatterns": "path={files} size=5 step_ms=3 held_out_patterns=1",
    "RandomPatterns": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "Association": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "TeacherNetwork": "pattern_ms=3 smoothing_ms=0.3 held_out_patterns=1",
    "Digits": "path={files}",
    "DigitRates": "path={files} show_ms=5 rest_ms=1 norm_hz=4000 val_images=4",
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
# Gymnasium cannot be resumed exactly, and the maze and the bandit teach nothing without a reward.
_WORLDS = {name for name in CONFIGS if name.startswith("environments/")}
TYPICAL = sorted(
    {*_KINDS.values()} - {"impression/wake_sleep", *_WORLDS} | {"impression/synthetic"}
)
"""One config of each learner on each stream gets every test. Distinct ones compare the backends."""
NEED_A_LONE_NEURON = [
    name for name in TYPICAL if Path(name).stem in ("oja", "stdp", "reward_stdp", "eprop")
]
"""All their learning goes through a population of one neuron."""


def brief(name, files):
    short = SHORT_DATA[CONFIGS[name]["data"]["class_path"].rpartition(".")[2]].split()
    options = [f"--data.{option.format(files=files)}" for option in short]
    given = flatten(CONFIGS[name])
    options += [f"--{key}={value}" for key, value in SHORT_WAITS.items() if key in given]
    if stages := given.get("model.stage_seconds"):
        options.append(f"--model.stage_seconds={[0.03] * len(stages)}")
    if layers := given.get("model.layers"):
        options.append(f"--model.layers={[min(size, 18) for size in layers]}")
    if name == "classic/balanced":  # With longer timesteps, it has fired by the first checks.
        options += [
            "--model.neurons=60",
            "--model.inputs=20",
            "--model.delay=3",
            "--data.step_ms=1",
        ]
    if name == "classic/reward_stdp":  # It learns nothing before its first spike.
        options.append("--data.peak=400")
    if name == "classic/digits":
        options.append("--model.neurons=12")
    return [f"--config={name}", *BRIEF, "--data.chunk_steps=50", *options]


def settings_of(*options):
    return Invocation.parse("fit", options).settings


def train(parts, edges):
    """Learn from the chunks between these timesteps. Returns the weights at each edge."""
    seen = {edges[0]: deepcopy(parts.learner.weights)}
    for start, stop in pairwise(edges):
        parts.engine.learn(parts.mark(parts.stream.read("train", start, stop - start)))
        seen[stop] = deepcopy(parts.learner.weights)
    return seen


def first_held_out_chunk(parts):
    return parts.mark(next(parts.stream.chunks("val")))


def checkpoint_of(parts):
    return Checkpoint.of(parts.learner, parts.stream, parts.saved_config(), 0, {})


def differ(before, after):
    return any(not torch.equal(before[name], after[name]) for name in before)


class Subject:
    """A config with two replicas and no lesions. What its tests share is made once."""

    def __init__(self, name, files, folder):
        self.name, self.folder = name, folder
        self.alone = [*brief(name, files), "--inactivation.events=[]"]
        self.options = [*self.alone, "--model.replicas=2", "--model.backend=numba"]

    @cached_property
    def fitted(self):
        """The model after a whole fit, compiled."""
        return trained(settings_of(*self.options, f"--run_dir={self.folder}"))

    @cached_property
    def defined(self):
        """The parts after the same timesteps in PyTorch."""
        parts = self.untrained("torch")
        train(parts, WHOLE)
        return parts

    @cached_property
    def with_five_replicas(self):
        return describe(settings_of(*self.options, "--model.replicas=5"))

    @cached_property
    def with_its_own_replicas(self):
        return describe(settings_of(*self.alone))

    def untrained(self, backend, description=None, events=()):
        parts = Parts(description or self.fitted.parts.description)
        parts.engine.backend = backend
        parts.inactivation.events = list(events)
        return parts.prepare()

    def final_state(self, backend):
        if backend == "torch":
            return self.defined.learner.state_dict()
        return saved(self.fitted.folder)["state_dict"]


@pytest.fixture(scope="module")
def subject(request, files, tmp_path_factory):
    return Subject(request.param, files, tmp_path_factory.mktemp("subject") / "run")


def for_each(names):
    ids = [name.removeprefix(f"{ROOT}/") for name in names]
    return pytest.mark.parametrize("subject", names, indirect=True, ids=ids)


on_both_backends = pytest.mark.parametrize("backend", ["torch", "numba"])


@pytest.mark.parametrize("name", sorted(CONFIGS.keys() - DISTINCT))
def test_the_other_configs_run(name, files):
    trained(settings_of(*brief(name, files), "--run_dir=run"))
    assert saved("run")["clock"] == 140


# The typical ones come first, so that pytest runs all tests of a config together.
@for_each([*TYPICAL, *(name for name in DISTINCT if name not in TYPICAL)])
def test_backends_agree(subject):
    defined, compiled = subject.final_state("torch"), subject.final_state("numba")
    assert saved(subject.folder)["clock"] == 140
    assert subject.fitted.engine.ran_natively and not subject.defined.engine.ran_natively
    untrained = subject.untrained("torch").learner
    start = untrained.state_dict()
    assert differ(untrained.weights, defined)
    assert disagreements(start, defined, compiled) == []
    for name in start:  # The control: freezing any one tensor that moves is noticed.
        if not name.endswith("_residue") and not torch.equal(start[name], defined[name]):
            frozen = {key: start[key] for key in start.keys() & {name, f"{name}_residue"}}
            assert disagreements(start, defined, compiled | frozen) == [name]
    observer, written = subject.defined.learner.observer, metrics(subject.folder)
    scores = observer.evaluate([first_held_out_chunk(subject.defined)])
    assert scores
    for name, values in scores.items():
        compiled_values = np.array(written[f"val/{name}"], float)  # JSON has null for NaN.
        assert compiled_values == pytest.approx(values.numpy(), rel=1e-3, abs=1e-4, nan_ok=True)


@on_both_backends
@for_each(TYPICAL)
def test_resume_chunk_size_and_evaluation_change_nothing(subject, backend):
    stopped = subject.untrained(backend)
    held_out = first_held_out_chunk(stopped)
    stopped.learner.observer.evaluate([held_out])
    train(stopped, [*range(0, 70, 13), 70, 83])  # It ends in mid-pass, and in mid-phase.
    stopped.learner.observer.evaluate([held_out])
    stopped.learner.observer.pictures(held_out)
    Path("stopped.ckpt").write_bytes(checkpoint_of(stopped).to_bytes())

    # A checkpoint alone may name only the shipped classes, so a user's rule needs its config.
    settings = Settings() if subject.name in shipped_configs() else stopped.description.settings
    resumed = restore(settings, Checkpoint.read(Path("stopped.ckpt")), same_data=True)
    resumed.engine.backend = backend
    assert resumed.engine.clock == 83
    train(resumed, [83, 114, 140])
    assert_identical(resumed.learner.state_dict(), subject.final_state(backend))


@for_each(TYPICAL[:1])
def test_the_command_line_stops_and_resumes_to_the_same_weights(subject, capsys):
    run("fit", *subject.options, "--run_dir=run", "--data.chunk_steps=13", "--trainer.max_steps=7")
    assert saved("run")["clock"] == 83
    resume("run", "--trainer.max_steps=-1", "--data.chunk_steps=31")
    assert "as compiled code" in capsys.readouterr().out
    assert saved("run")["clock"] == 140
    assert_identical(saved("run")["state_dict"], subject.final_state("numba"))


@on_both_backends
@for_each(TYPICAL)
def test_a_replica_does_not_depend_on_the_others(subject, backend):
    few, many = subject.final_state(backend), subject.untrained(backend, subject.with_five_replicas)
    train(many, WHOLE)
    assert any(not torch.equal(values[0], values[1]) for values in few.values())
    first = {name: values[:2] for name, values in many.learner.state_dict().items()}
    if backend == "numba":
        assert_identical(few, first)
    else:
        torch.testing.assert_close(few, first, rtol=1e-3, atol=1e-5)


def pause(population):
    return Event(population, share=0, start=20, stop=45, plasticity=False)


def lesions(subject):
    """Neuron 0 of each population throughout, more on some trials, and a pause in plasticity."""
    names = list(subject.fitted.learner.blueprint.populations)
    return [
        *(Event(name, neurons=[0]) for name in names),
        Event(names[-1], share=0.5, trials=0.5, trial_steps=9),
        pause(names[0]),
    ]


@for_each(TYPICAL)
def test_silenced_neurons_neither_fire_nor_learn(subject):
    states = []
    # Timesteps 72 to 80 are the first trial after the pause on which only neuron 0 is silent.
    for backend, edges in ("torch", [0, 81]), ("numba", [0, 81]), ("numba", [0, 20, 45, 53, 81]):
        parts = subject.untrained(backend, events=lesions(subject))
        engine, network = parts.engine, parts.learner.blueprint
        seen = train(parts, edges)
        for name, (post, pre) in network.sides.items():
            if post:
                assert_identical(seen[0][name][:, 0], seen[81][name][:, 0])
            if pre:
                assert_identical(seen[0][name][..., 0], seen[81][name][..., 0])
        chunk = parts.mark(parts.stream.read("val", 0, 12))
        traces = engine.run(chunk, engine.resting_state(), record=network.populations)
        assert not any(traces[name][..., 0].any() for name in network.populations)
        states.append({**parts.learner.state_dict(), **traces})
    assert_identical(seen[20], seen[45])
    assert differ(seen[45], seen[81]) == (subject.name not in NEED_A_LONE_NEURON)
    torch.testing.assert_close(states[0], states[1], rtol=2e-3, atol=1e-4)
    assert_identical(states[1], states[2])


@on_both_backends
@for_each(NEED_A_LONE_NEURON)
def test_a_pause_stops_the_rules_that_those_lesions_leave_nothing_to_learn(subject, backend):
    population = next(iter(subject.fitted.learner.blueprint.populations))
    free = train(subject.untrained(backend), [0, 20, 45])
    paused = train(subject.untrained(backend, events=[pause(population)]), [0, 20, 45, 140])
    assert_identical(paused[20], paused[45])
    assert differ(free[20], free[45]) and differ(paused[45], paused[140])


class Float32Only(TorchFunctionMode):
    """Apple's GPUs have no float64."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert not (getattr(result, "is_meta", False) and result.dtype == torch.float64), function
        return result


@for_each(TYPICAL)
def test_the_definition_needs_no_cpu_and_reads_nothing_back(subject):
    """On PyTorch's meta device, a tensor made elsewhere or a value sent to the host is an error."""
    parts = subject.untrained("auto", subject.with_its_own_replicas, lesions(subject))
    learner = parts.learner.to("meta")
    chunk = parts.mark(parts.stream.read("train", 0, 25).to("meta"))
    for learning in True, False:
        with Float32Only():
            traces = learner.engine.run(chunk, learner.engine.state, learning=learning)
        assert {trace.device.type for trace in traces.values()} == {"meta"}


@for_each(TYPICAL)
def test_stepping_equals_encode_and_learn(subject):
    both = (subject.untrained("auto", subject.with_its_own_replicas) for _ in range(2))
    whole, stepped = (Model(parts, checkpoint_of(parts), History(), None) for parts in both)
    chunk = whole.stream.read("train", 0, STEPPED)
    rows, targets = chunk.stimulus.numpy(), {k: chunk.targets[k] for k in whole.inputs.target_sizes}
    shown = targets if whole.observer.outputs_need_targets else {}
    seen = [
        stepped.step(row, targets={k: v[n] for k, v in shown.items()}) for n, row in enumerate(rows)
    ]
    for key, values in whole.encode(rows, targets=shown).items():
        join = np.concatenate if key in ("time_ms", "neuron") else np.stack
        np.testing.assert_array_equal(join([step[key] for step in seen]), values)
    if whole.engine.loop:  # A rule that acts would learn on from the state of those steps.
        stepped.reset()
    for step, row in enumerate(rows):
        given = {name: values[step] for name, values in targets.items()}
        stepped.step(row, learn=True, targets=given, ends_trial=step == STEPPED - 1)
    before = whole.weights()
    whole.learn(rows, targets=targets)
    np.testing.assert_equal(stepped.weights(), whole.weights())
    assert any((before[name] != values).any() for name, values in whole.weights().items())
