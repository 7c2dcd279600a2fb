"""Monitors against a full record, across a kill, and in other libraries."""

import signal
from pathlib import Path

import numpy as np
import pytest

import impression
from impression.classic.balanced import Balanced
from lightning_app.runs.monitored import SPIKE, Monitored, Table
from tests.forked import Forked, srun
from tests.support import assert_same_weights, events, finish, refusal, resume, run, saved

QUIET = {"trainer.enable_progress_bar": False}
VARIABLES = [
    {"name": "voltage_e", "indices": [7, 2]},
    {"name": "i_to_e", "every_seconds": 0.01},
]
SMALL = [
    "--config=classic/balanced",
    "--model.neurons=100",
    "--model.inputs=20",
    "--model.delay=4",
    "--model.replicas=2",
    "--data.timesteps=1200",
    "--data.chunk_steps=170",
    "--trainer.limit_val_batches=0",
    "--monitor.variables=[{name: i_to_e, every: 100}]",
]


def simulated(seconds=0.1, overrides=(), **options):
    rule = Balanced(100, 20, delay=4, replicas=2)
    return impression.simulate(rule, seconds, overrides=QUIET | dict(overrides), **options)


@pytest.fixture(scope="module")
def monitored():
    return simulated(spikes="e", rates=["i"], variables=VARIABLES)


def test_monitors_have_what_a_full_record_has(monitored):
    fresh = simulated(overrides={"trainer.max_epochs": 0})
    whole = fresh.record(["e", "i", "voltage_e", "i_to_e"], learn=True, timesteps=1000, replica=1)
    spikes, (steps, neurons) = monitored.spikes("e", replica=1), np.nonzero(whole["e"])
    assert len(steps) > 200 and monitored.timesteps == 1000
    np.testing.assert_allclose(spikes.times, steps * 1e-4)
    np.testing.assert_array_equal(spikes.neurons, neurons)
    rate = monitored.population_rate("i", replica=1)
    np.testing.assert_allclose(rate.values, whole["i"].mean(1) * 1e4, rtol=1e-6)
    voltage, weights = (monitored.monitored(x["name"], replica=1) for x in VARIABLES)
    np.testing.assert_array_equal(voltage.values, whole["voltage_e"][:, [7, 2]])
    np.testing.assert_array_equal(weights.values, whole["i_to_e"][::100])
    np.testing.assert_allclose(weights.times, np.arange(10) / 100)
    np.testing.assert_equal(monitored.weights(), fresh.weights())


def test_spikes_open_in_pynapple_and_neo(monitored):
    spikes = monitored.spikes("e")
    counts = np.bincount(spikes.neurons, minlength=80)
    np.testing.assert_allclose(spikes.to_pynapple().rates, counts / 0.1)
    trains = spikes.to_neo()
    assert list(map(len, trains)) == counts.tolist() and float(trains[0].t_stop) == 0.1
    np.testing.assert_array_equal(trains[3].magnitude, spikes.times[spikes.neurons == 3])


def test_synapses_are_a_sparse_matrix_and_are_exported_with_their_neurons(monitored):
    monitored.save("a.ckpt")
    run("export", "--ckpt_path=a.ckpt", "--out=a.npz")
    exported, matrix = np.load("a.npz"), monitored.synapses("i_to_e")
    assert matrix.shape == (80, 20) and matrix.nnz == len(exported["i_to_e"]) and matrix.sum() > 0
    at_pairs = matrix.toarray()[exported["i_to_e_post"], exported["i_to_e_pre"]]
    np.testing.assert_array_equal(at_pairs, exported["i_to_e"])
    assert set(exported["i_to_e_delay"]) == {1, 2, 3, 4}


def test_weights_keep_their_synapses_in_a_run_with_another_seed(monitored):
    monitored.save("a.ckpt")
    again = simulated(seed=5, overrides={"init_from": "a.ckpt", "trainer.max_epochs": 0})
    again.save("b.ckpt")
    for model in again, impression.load("b.ckpt"):
        assert (model.synapses("i_to_e") != monitored.synapses("i_to_e")).nnz == 0


def tables(folder):
    return {path.name: np.load(path) for path in Path(folder, "monitors").glob("*.npy")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    run("fit", *SMALL, f"--run_dir={(folder := tmp_path_factory.mktemp('unbroken'))}")
    return folder


def kill_after_writing_timestep_500():
    add = Monitored.add

    def add_and_die(self, table, rows):
        add(self, table, rows)
        if table.kind == "rates" and rows["timestep"][-1] > 500:
            signal.raise_signal(signal.SIGKILL)

    Monitored.add = add_and_die


def test_a_kill_and_a_resume_give_the_same_weights_and_records(unbroken):
    options = *SMALL, "--run_dir=run", "--checkpoint.every_seconds=0"
    finish(Forked("fit", *options, before=kill_after_writing_timestep_500), -signal.SIGKILL)
    assert tables("run")["spikes.e.npy"]["timestep"][-1] > saved("run")["clock"] > 0
    resume("run", "--data.chunk_steps=333")
    assert_same_weights("run", unbroken)
    assert len(tables(unbroken)) == 4
    np.testing.assert_equal(tables("run"), tables(unbroken))
    assert impression.load("run/last.ckpt").spikes("e").spans.tolist() == [[0, pytest.approx(0.12)]]


def test_two_devices_record_what_one_does(unbroken):
    for task in srun([2], "fit", *SMALL, "--run_dir=run"):
        finish(task)
    assert_same_weights("run", unbroken)
    np.testing.assert_equal(tables("run"), tables(unbroken))


def test_tensorboard_has_the_raster_the_rates_and_the_histogram(unbroken):
    tags = events(unbroken).Tags()
    assert "raster/e" in tags["images"] and "weights/i_to_e" in tags["histograms"]
    assert {"rate/e", "rate/i"} <= {*tags["scalars"]}


def test_a_monitor_that_is_switched_off_for_a_while_says_when_it_ran():
    table = Table("spikes", "a/b")
    for clock, wanted in (0, {table: None}), (10, {}), (20, {table: None}):
        (monitored := Monitored(Path(), clock)).begin(wanted)
        for _ in wanted:
            monitored.add(table, np.array([(clock + 3, 0, 1), (clock + 12, 0, 2)], SPIKE))
    monitored = Monitored(Path(), 30)
    assert monitored.spans(table) == [[0, 10], [20, 30]]
    assert monitored.rows(table)["timestep"].tolist() == [3, 23]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("spikes=[x]", 'names "x"'),
        ("spikes=[voltage_e]", "not a count of spikes"),
        ("variables=[{name: e, evry: 2}]", "Give each a name"),
        ("variables=[voltage]", 'names "voltage"'),
        ("rates=[e, e]", "twice"),
        ("variables=[{name: e, indices: [80]}]", "at most 79"),
        ("variables=[{name: e, every_seconds: 0.00015}]", "1.5 timesteps"),
    ],
)
def test_a_bad_monitor_is_named_before_the_run_has_a_folder(option, message, capsys):
    assert message in refusal(capsys, "fit", *SMALL, f"--monitor.{option}", "--run_dir=run")
    assert not Path("run").exists()
