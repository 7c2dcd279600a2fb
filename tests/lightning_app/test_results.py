import csv
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import loadmat
from scipy.stats import norm

from datamodules.errors import InputError
from datamodules.readers.sound import read_sound
from lightning_app import load
from lightning_app.inference.writers.sound import write_wav
from tests.support import fit, latent_signal, metrics, refusal, run, saved, write_table

NAMES = ["Fz", "=1+1", "007", "µ, V", "MARCH1", "-x"]
SIGNAL = 1e-5 * latent_signal(2000, 6, 2) + 3


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    data = write_table(folder / "a.csv", SIGNAL, NAMES)
    options = "--model.latents=[5,3]", "--data.timesteps=200000", "--model.replicas=2"
    run(
        "fit",
        "--config=impression/recording",
        f"--data.path={data}",
        f"--run_dir={folder}/run",
        *options,
    )
    data.unlink()  # Nothing below may need the training data.
    return folder / "run" / "last.ckpt"


def predict(checkpoint, data, out="out.npz", *options):
    run("predict", f"--ckpt_path={checkpoint}", f"--data.path={data}", f"--out={out}", *options)
    return dict(np.load(out)) if out.endswith(".npz") else out


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_predict_is_the_exported_weights_applied_to_each_row(checkpoint):
    result = predict(
        checkpoint, write_table("b.csv", SIGNAL[:, ::-1], NAMES[::-1]), "out.npz", "--replica=1"
    )
    run("export", f"--ckpt_path={checkpoint}", "--out=w.npz", "--replica=1")
    w = np.load("w.npz")
    stimulus = (SIGNAL - w["offset"]) / w["scale"]
    middle = np.tanh(stimulus @ w["basal_weight1"].T + w["basal_bias1"])
    top = np.tanh(middle @ w["basal_weight2"].T)
    decoded = middle @ w["apical_weight0"].T
    densities = [
        norm.logpdf(stimulus, decoded, w["apical_variance0"] ** 0.5),
        norm.logpdf(
            middle,
            np.tanh(top @ w["apical_weight1"].T + w["apical_bias1"]),
            w["apical_variance1"] ** 0.5,
        ),
        norm.logpdf(
            top,
            w["leak"] * np.vstack([np.zeros(3), top[:-1]]),
            (0.03 * (1 - w["leak"] ** 2)) ** 0.5,
        ),
    ]
    assert result["channels"].tolist() == w["channels"].tolist() == NAMES
    np.testing.assert_allclose(result["layer1"], middle, atol=1e-5)
    np.testing.assert_allclose(result["latents"], top, atol=1e-5)
    np.testing.assert_allclose(
        result["reconstruction"], decoded * w["scale"] + w["offset"], atol=1e-9, rtol=0
    )
    np.testing.assert_allclose(
        result["surprise"], -np.hstack(densities).sum(1), rtol=1e-3, atol=1e-2
    )
    r2 = 1 - np.mean((stimulus - decoded)[1600:1800] ** 2) / stimulus[1600:1800].var(0).mean()
    assert metrics(checkpoint.parent)["val/r2"][1] == pytest.approx(r2, abs=1e-4)


def test_all_formats_hold_the_same_numbers_and_names_stay_text(checkpoint):
    np.save("b.npy", SIGNAL[:7])
    expected = predict(checkpoint, "b.npy")
    matlab = loadmat(predict(checkpoint, "b.npy", "out.mat"), simplify_cells=True)
    header, *rows = read_csv(predict(checkpoint, "b.npy", "out.CSV"))
    table = dict(zip(header, np.array(rows, float).T, strict=True))
    assert matlab["channels"].tolist() == NAMES
    np.testing.assert_array_equal(matlab["reconstruction"], expected["reconstruction"])
    np.testing.assert_array_equal(table["reconstruction_=1+1"], expected["reconstruction"][:, 1])
    np.testing.assert_array_equal(table["latents_2"].astype(np.float32), expected["latents"][:, 2])

    as_text = ["Fz", "'=1+1", "'007", "µ, V", "'MARCH1", "'-x"]
    run("export", f"--ckpt_path={checkpoint}", "--out=w.csv")
    assert [row[3] for row in read_csv("w.csv") if row[0] == "channels"] == as_text
    run("sample", f"--ckpt_path={checkpoint}", "--timesteps=3e1", "--out=s.csv")
    assert read_csv("s.csv")[0] == as_text
    assert predict(checkpoint, "s.csv")["latents"].shape == (30, 3)


def test_each_file_of_a_folder_starts_from_rest(checkpoint):
    Path("lab").mkdir()
    for name in "ab":
        write_table(f"lab/{name}.csv", SIGNAL[:5], NAMES)
    result = predict(checkpoint, "lab")
    assert result["files"][result["file_index"]].tolist() == ["a.csv"] * 5 + ["b.csv"] * 5
    np.testing.assert_array_equal(*np.split(result["surprise"], 2))


def test_mistakes_are_named_and_nothing_is_written(checkpoint, capsys):
    data = write_table("b.csv", SIGNAL, [*NAMES[:5], "other"])
    command = "predict", f"--ckpt_path={checkpoint}", f"--data.path={data}"
    assert '"-x"' in refusal(capsys, *command, "--out=out.npz")
    assert ".npz" in refusal(capsys, *command, "--out=out.xlsx")
    write_table(data, SIGNAL, NAMES)
    assert "--replica" in refusal(capsys, *command, "--out=out.npz", "--replica=2")
    assert "the data itself" in refusal(capsys, *command, "--out=b.csv")
    assert "not trained on audio" in refusal(capsys, "sample", command[1], "--out=out.wav")
    assert [path.name for path in Path().iterdir()] == ["b.csv"]


def test_a_network_trained_on_synthetic_data_reads_files():
    np.save("b.npy", SIGNAL[:9])
    assert predict(fit("run") / "last.ckpt", "b.npy")["latents"].shape == (9, 3)


def test_samples_are_in_the_datas_units_and_follow_their_seed(checkpoint):
    trained = load(checkpoint)
    sample = trained.sample(50_000)
    np.testing.assert_allclose(sample.mean(0), SIGNAL.mean(0), atol=5e-6, rtol=0)
    assert 0.3 < sample.std(0).mean() / SIGNAL.std(0).mean() < 3
    np.testing.assert_array_equal(trained.sample(10), sample[:10])
    assert not np.array_equal(trained.sample(10, seed=1), sample[:10])
    options = "--timesteps=10", "--seed_everything=1", f"--config={checkpoint.parent}/config.yaml"
    run("sample", "--ckpt_path=last", "--out=s.npz", *options)
    np.testing.assert_array_equal(np.load("s.npz")["sample"], trained.sample(10, seed=1))


def test_a_wav_has_the_spectrum_of_its_frames():
    soundfile.write("tone.wav", 0.5 * np.sin(2 * np.pi * 1000 * np.arange(30_000) / 22_050), 22_050)
    write_wav(Path("back.wav"), np.vstack([block.values for block in read_sound(Path("tone.wav"))]))
    wave, rate = soundfile.read("back.wav")
    assert np.abs(np.fft.rfft(wave)).argmax() * rate / len(wave) == pytest.approx(1000, abs=20)
    run(
        "fit",
        "--config=impression/speech",
        "--data.path=tone.wav",
        "--run_dir=run",
        "--trainer.max_epochs=1",
    )
    run("sample", "--ckpt_path=run/last.ckpt", "--timesteps=44", "--out=s.wav")
    assert soundfile.info("s.wav").duration == pytest.approx(1, abs=0.03)


def test_the_notebook_interface_encodes_as_predict_does(checkpoint):
    expected = predict(checkpoint, write_table("b.csv", SIGNAL, NAMES))
    encoded = load(checkpoint).encode(SIGNAL[:, ::-1], NAMES[::-1])
    np.testing.assert_allclose(encoded["latents"], expected["latents"], atol=1e-5)
    for bad in SIGNAL.T, SIGNAL[0], SIGNAL * np.nan, SIGNAL * 1j, [["a"] * 6]:
        with pytest.raises(InputError):
            load(checkpoint).encode(bad)


def test_learning_from_arrays_continues_a_run_exactly():
    trained = load(fit("run") / "last.ckpt")
    trained.stream.open()
    more = trained.stream.read("train", 2000, 2000).stimulus.numpy()
    for piece in np.split(more, [1, 700]):
        trained.learn(piece)
    trained.save("more.ckpt")
    whole = saved(fit("whole", "--data.timesteps=4000"))
    assert load("more.ckpt").timesteps == 4000
    np.testing.assert_array_equal(
        load("more.ckpt").weights()["leak"], whole["state_dict"]["leak"][0]
    )


def test_learning_that_diverges_is_undone():
    trained = load(fit("run") / "last.ckpt", {"model.rate": 1000})
    before = trained.weights()
    with pytest.raises(InputError, match="diverged"):
        trained.learn(SIGNAL)
    np.testing.assert_equal(trained.weights(), before)
    assert trained.timesteps == 2000


def test_reading_options_carry_over_only_to_files_of_the_same_kind(capsys):
    write_table("a.csv", SIGNAL, NAMES)
    brief = "--run_dir=run", "--data.timesteps=100"
    run("fit", "--config=impression/recording", "--data.path=a.csv", "--data.columns=[1,2]", *brief)
    expected = predict("run/last.ckpt", write_table("b.csv", SIGNAL[:5], NAMES))["latents"]
    np.save("b.npy", SIGNAL[:5, 1:3])
    np.testing.assert_array_equal(predict("run/last.ckpt", "b.npy")["latents"], expected)

    Path("mine.yaml").write_text(Path("run/config.yaml").read_text().replace("a.csv", "b.csv"))
    run("predict", "--ckpt_path=run/last.ckpt", "--config=mine.yaml", "--out=out.npz")
    np.testing.assert_array_equal(np.load("out.npz")["latents"], expected)
    assert "training data" in refusal(capsys, "sample", "--ckpt_path=run/last.ckpt", "--out=a.csv")


def test_a_diverged_replica_is_refused_and_a_survivor_can_start_a_run(capsys):
    path = fit("run", "--model.rate=[1000,0.01]") / "last.ckpt"
    assert "[1]" in refusal(capsys, "export", f"--ckpt_path={path}", "--out=w.npz")
    fit("new", f"--init_from={path}", "--replica=1", "--trainer.max_epochs=0")
    np.testing.assert_equal(load("new/last.ckpt").weights(), load(path).weights(replica=1))


def test_starting_from_a_checkpoint_matches_channels_by_name(checkpoint):
    write_table("b.csv", np.hstack([SIGNAL[:, ::-1], SIGNAL[:, :1]]), [*NAMES[::-1], "extra"])
    run(
        "fit",
        f"--init_from={checkpoint}",
        "--data.path=b.csv",
        "--run_dir=new",
        "--trainer.max_epochs=0",
    )
    assert metrics("new")["val/r2"] == pytest.approx(metrics(checkpoint.parent)["val/r2"], abs=1e-4)


def test_loading_leaves_the_global_generators_alone(checkpoint):
    draws = []
    for _ in range(2):
        load(checkpoint)
        draws.append(np.random.rand())
    assert draws[0] != draws[1]
