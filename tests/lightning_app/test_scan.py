import csv
import math
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping

import impression
from impression import InputError, Learner
from lightning_app.callbacks.pacing import Pacing
from lightning_app.inference.writers.arrays import write_table
from lightning_app.training.fitting import Fitting
from tests.support import assert_same_weights, latent_signal, refusal, run, saved

TINY = {
    "data.channels": 4,
    "data.latents": 2,
    "data.held_out_steps": 20,
    "data.timesteps": 40,
    "trainer.val_check_interval": 0.5,
}
QUIET = TINY | {"trainer.enable_progress_bar": False}
COMMAND = ["scan", "--config=impression/synthetic", *(f"--{k}={v}" for k, v in TINY.items())]


class Growth(Learner):
    """Its weight, which is its loss, grows by the factor 1 + rate in each timestep."""

    def __init__(self, rate: float | list[float] = 0.0, start: float = 1.0, **kwargs) -> None:
        super().__init__(**kwargs)
        self.start = start
        self.add_rate("rate", rate)

    def build(self, network, channels):
        network.add_population("cell", 1)
        network.add_weight("weight", 1, self.start)

    def respond(self, now, before):
        return {"cell": self.weight * 1}

    def plasticity(self, now, activity):
        return {"weight": self.rate * activity["cell"]}

    def measure(self, now, activity):
        return {"loss": activity["cell"][:, 0]}


class Halved(Growth):
    def __init__(self, rate: float = 0.0, **kwargs) -> None:
        super().__init__(rate=rate / 2, **kwargs)


class Fragile(Growth):
    """Its second replica starts so high that it overflows."""

    def finish_weights(self):
        self.weight[1] = 1e38


def growth(grid, overrides=None, **more):
    config = {
        "model": {"class_path": f"{__name__}.Growth", "init_args": {"backend": "torch"}},
        "data": {"class_path": "datamodules.synthetic.LatentProcess"},
    }
    return impression.scan(config, grid, overrides=QUIET | (overrides or {}), **more)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def files_in(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path(folder).iterdir()}


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(Fitting, "train", lambda *_: pytest.fail("a run has begun"))


def test_a_row_is_a_plain_fit_bit_for_bit():
    grid = {"model.rate": [0.001, 0.01], "model.latents": [[2], [3]], "gate.open_steps": [1, 4]}
    seeds = QUIET | {"model.replicas": 2}
    table = impression.scan("impression/synthetic", grid, overrides=seeds, run_dir="out")
    assert {len(column) for column in table.values()} == {16}
    assert table["model.rate"] == [0.001] * 8 + [0.01] * 8 and table["replica"] == [0, 1] * 8
    assert table["run"] == (["run1_latents=2"] * 4 + ["run2_latents=3"] * 4) * 2
    assert table["run_replica"] == [0, 4, 1, 5] * 2 + [2, 6, 3, 7] * 2
    assert len(set(table["val/loss"])) == 16 and not any(table["note"])
    for row in 0, 13:
        options, replica = {name: table[name][row] for name in grid}, table["run_replica"][row]
        options["model.replicas"] = replica + 1
        plain = impression.fit("impression/synthetic", overrides=QUIET | options)
        assert table["val/loss"][row] == plain.history["val/loss"][replica, -1]
        kept = impression.load(Path("out", table["run"][row], "last.ckpt"))
        np.testing.assert_equal(kept.weights(replica=replica), plain.weights(replica=replica))
    assert [float(row["val/loss"]) for row in rows_of("out/scan.csv")] == table["val/loss"]


def test_seeds_and_data_options_are_scanned_on_an_array_and_no_files_are_left():
    data, grid = latent_signal(200, 3, 2), {"seed_everything": range(2), "data.timesteps": [2e1]}
    options = {"model.backend": "torch", "trainer.val_check_interval": 1.0}
    table = impression.scan("impression/recording", grid, data, options)
    last = options | {"seed_everything": 1, "data.timesteps": 20}
    plain = impression.fit("impression/recording", data, last)
    assert table["val/r2"][0] != table["val/r2"][1] == plain.history["val/r2"][0, -1]
    assert not list(Path().iterdir())


def test_what_diverges_is_nan_and_is_not_run_again(request):
    grid = {"model.start": [1e38, 2.0], "model.rate": np.array([0.1, 1e6])}
    table = growth(grid, run_dir="out")
    np.testing.assert_allclose(table["val/loss"], [np.nan, np.nan, 2 * 1.1**40, np.nan], rtol=1e-5)
    assert [note[:8] for note in table["note"]] == ["diverged", "diverged", "", "diverged"]
    Path("out", table["run"][2], "outcome.json").unlink()  # As if killed just before it.
    request.getfixturevalue("no_training")
    np.testing.assert_equal(growth(grid, run_dir="out"), table)


def test_a_seed_that_diverges_spares_the_others_of_its_point():
    table = growth({"model": [Fragile]}, {"model.rate": 0.1, "model.replicas": 2})
    np.testing.assert_allclose(table["val/loss"], [1.1**40, np.nan], rtol=1e-5)


def test_a_rule_that_takes_no_list_gets_a_run_for_each_rate():
    table = growth({"model.rate": [0.1, 0.2]}, {"model": Halved})
    np.testing.assert_allclose(table["val/loss"], [1.05**40, 1.1**40], rtol=1e-5)
    assert table["run_replica"] == [0, 0]


def test_early_stopping_judges_each_point_by_itself():
    stopping = {"trainer.callbacks": [EarlyStopping("val/loss", patience=1)]}
    table = growth({"model.rate": [0.0, 0.1]}, stopping | {"trainer.val_check_interval": 0.25})
    assert table["note"] == ["stopped at timestep 20"] * 2
    assert table["val/loss"] == pytest.approx([1, 1.1**20], rel=1e-5)


def test_a_scan_starts_from_stored_weights():
    first = growth({"model.rate": [0.1]}, run_dir="out")
    start = {"init_from": Path("out", first["run"][0], "last.ckpt")}
    table = growth({"model.rate": [0.0, 0.1]}, start)
    assert table["val/loss"] == pytest.approx([1.1**40, 1.1**80], rel=1e-5)


def signal_in_chunk(monkeypatch, number, which):
    """Signal in that chunk, counted over all runs. Returns where each chunk has ended."""
    ends, usual = [], Pacing.on_train_batch_end

    def on_train_batch_end(self, *arguments):
        usual(self, *arguments)
        ends.append(self.engine.clock)
        if len(ends) == number:
            signal.raise_signal(which)

    monkeypatch.setattr(Pacing, "on_train_batch_end", on_train_batch_end)
    return ends


def test_the_command_goes_on_where_it_was_stopped(monkeypatch, capsys):
    command = [*COMMAND, "--model.replicas", 2, "--model.latents=[2]", "--model.backend=torch"]
    command += ["--over", "model.rate=[1e-3, 0.01]", "--over", "seed_everything=[0, 1]"]
    run(*command, "--run_dir=whole")
    lines = capsys.readouterr().out.splitlines()
    header, *_, last = (line.split() for line in lines[-7:-2])
    losses = [float(row["val/loss"]) for row in rows_of("whole/scan.csv")[-2:]]
    assert header[:4] == ["model.rate", "seed_everything", "seeds", "val/loss"]
    spread = [f"{np.mean(losses):.5g}", "±", f"{np.std(losses, ddof=1):.2g}"]
    assert last[:6] == ["0.01", "1", "2", *spread]

    ends = signal_in_chunk(monkeypatch, 3, signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        run(*command)
    folder = Path("checkpoints/synthetic/1")
    first, second = sorted(folder.glob("run*"))
    assert [row["note"] for row in rows_of(folder / "scan.csv")[:4:2]] == ["", "not finished"]
    finished = files_in(first)
    run("scan", *shlex.split(capsys.readouterr().out.rpartition(" scan ")[2]))
    assert ends == [20, 40, 20, 40] and files_in(first) == finished
    assert rows_of(folder / "scan.csv") == rows_of("whole/scan.csv")
    assert_same_weights(second, Path("whole", second.name))
    assert saved(second)["config"]["model"]["init_args"]["rate"] == [0.001, 0.01]


def test_an_interrupt_in_a_runs_last_chunk_returns_the_table_so_far(monkeypatch):
    signal_in_chunk(monkeypatch, 2, signal.SIGINT)
    state = torch.get_rng_state()
    table = growth({"model.start": [1, 2]})
    assert table["note"] == ["", "not finished"]
    assert table["val/loss"][0] == 1 and math.isnan(table["val/loss"][1])
    assert torch.equal(torch.get_rng_state(), state)


def test_a_folder_with_other_work_is_refused(request):
    grid = {"model.rate": [0.1, 0.2]}
    growth(grid, run_dir="out")
    request.getfixturevalue("no_training")
    table = Path("out/scan.csv").read_bytes()
    for other, overrides, cause in [
        ({"model.rate": [0.1, 0.3]}, {}, "--model.rate differs"),
        ({"model.start": [1]}, {}, "the grid differs"),
        (grid, {"seed_everything": 1}, "--seed_everything differs"),
        (grid, {"trainer.num_sanity_val_steps": 0}, "num_sanity_val_steps differs"),
    ]:
        with pytest.raises(InputError, match=f"another scan: .*{cause}"):
            growth(other, overrides, run_dir="out")
    with pytest.raises(InputError, match="already holds a run"):
        growth(grid, run_dir="out/run1")
    assert Path("out/scan.csv").read_bytes() == table


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "nothing to scan"),
        ("--over model.rate", "not an option with its values"),
        ("--over model.rate=0.1", "not a list"),
        ("--over model.rate=[0.1,", "not a list"),
        ("--over model.rate=[]", "empty list"),
        ("--over model.rate=[0.1,1e-1]", "0.1 twice"),
        ("--over model.rate=[1] --over model.init_args.rate=[2]", "scanned twice"),
        ("--over model.rat=[0.1]", "Did you mean --model.rate?"),
        ("--over data.decai=[0.1]", "Did you mean --data.decay?"),
        ("--over run_dir=[a,b]", "cannot be scanned"),
        ("--over model.rate=[0.1,-1]", "at model.rate=-1: --model.rate is -1"),
        ("--over model.latents=[[2],[0]]", "--model.latents is 0"),
        ("--over model.latents=[[2],[9999999999]]", "memory"),
        ("--over model.rate=[0.1] --model.rate 0.2", "also set"),
        ("--over model.noise=[0.1] --model.rate [0.1,0.2]", "--model.rate is a list"),
        ("--over model.rate=[0.1,0.2] --trainer.devices 2", "one device"),
    ],
)
def test_mistakes_are_named_before_anything_trains(arguments, cause, capsys, no_training):
    assert cause in refusal(capsys, *COMMAND, *arguments.split())
    assert not list(Path().iterdir())


def test_a_grid_has_a_limit():
    with pytest.raises(InputError, match="1,001 points, and a scan can have 1,000"):
        growth({"model.rate": range(11), "model.start": range(91)})
    with pytest.raises(InputError, match="can have 1,000"):
        growth({"seed_everything": range(10**12)})


def test_text_stays_text_in_a_spreadsheet():
    values = ["=1+1", "007", "mar-1", 'ä,"b"', [2, 3], -0.5, ""]
    write_table(Path("a.csv"), {"value": values, "replica": range(7)})
    cells = [row["value"] for row in rows_of("a.csv")]
    assert cells == ["'=1+1", "'007", "'mar-1", 'ä,"b"', "'[2, 3]", "-0.5", ""]
    assert Path("a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
