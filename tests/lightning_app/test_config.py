from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from datamodules.errors import InputError
from lightning_app.commands.invocation import Invocation
from lightning_app.config.files import read_config, shipped_configs
from lightning_app.training.assembly import Parts, describe
from tests.support import SMALL, fit, refusal, saved

TEXT = shipped_configs()["impression/synthetic"].read_text(encoding="utf-8")
EXPECTED = yaml.safe_load(TEXT)


def read(content):
    Path("mine.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_config(Path("mine.yaml"))


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("# é\n" + TEXT).encode("cp1252", errors="replace"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("  ", "\t"),
        TEXT.replace(": ", ":\t"),
        TEXT.replace("  ", "\xa0\xa0"),
        TEXT.replace("0.001", "1e-3").replace("2000000", "2e6").replace("30000", "30_000"),
        TEXT.replace("latents: 20", "latents: 020"),
        f"---\n{TEXT}---\n",
    ],
    ids=range(13),
)
def test_a_config_reads_the_same_however_it_was_saved(content):
    config = read(content)
    assert config == EXPECTED
    assert isinstance(config["data"]["init_args"]["timesteps"], int)


@given(
    st.dictionaries(
        st.sampled_from("abc"),
        st.floats(allow_nan=False, allow_infinity=False) | st.integers() | st.lists(st.booleans()),
        min_size=1,
    )
)
def test_plain_values_survive(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("config") / "mine.yaml"
    path.write_text(yaml.safe_dump(values))
    assert read_config(path) == values


BOMB = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a:\n  b: 1\n\tc: 2", "line 3: tabs"),
        ("a: 1\na: 2", "line 2: `a` is given twice"),
        ("a: [1\nb: 2", "line 2"),
        ("a: !!python/object/apply:os.getcwd []", "line 1"),
        ("a: " + "[" * 5000, "nested"),
        ("a: &a [*a]", "values"),
        (BOMB, "values"),
        ("#" * 2**21, "1 MB"),
        ("", "one set of options"),
        (b"PK\x03\x04\x00", "not YAML"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_named_with_its_cause(content, cause):
    with pytest.raises(InputError, match=f"mine.yaml.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--model.rat=1", "Did you mean --model.rate?"),
        ("--trainer.max_epoch=1", "Did you mean --trainer.max_epochs?"),
        ("--model.rate=-1e-3", "--model.rate is -0.001"),
        ("--model.rate=.nan", "--model.rate"),
        ("--model.rate=fast", "--model.rate"),
        ("--model.rate=[]", "empty"),
        ("--model.backend=gpu", "numba"),
        ("--model.latents=[0]", "--model.latents"),
        ("--model.latents=[1000000,1000000]", "GB"),
        ("--model=nowhere.Rule", "nowhere"),
        ("--data.timesteps=0", "--data.timesteps"),
        ("--gate.open_steps=0", "--gate.open_steps"),
        ("--seed_everything=-1", "--seed_everything"),
        ("--trainer.limit_train_batches=0.5", "--data.timesteps"),
        ("--trainer.val_check_interval=00:00:10:00", "every_seconds"),
        ("--trainer.precision=16-mixed", "float32"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--config=nowhere.yaml", "impression/synthetic"),
    ],
)
def test_a_bad_option_is_named_before_anything_is_written(option, words, capsys):
    error = refusal(capsys, "fit", *SMALL, option)
    assert words in error and len(error.splitlines()) == 2
    assert not Path("checkpoints").exists()


def test_an_unknown_key_is_traced_to_its_file(capsys):
    Path("mine.yaml").write_text(TEXT.replace("top_noise", "topnoise"), encoding="utf-8")
    error = refusal(capsys, "fit", "--config=mine.yaml")
    assert "mine.yaml" in error and "top_noise" in error


def test_a_second_config_and_flags_override_the_first():
    Path("more.yaml").write_text("gate:\n  open_steps: 3\nmodel:\n  init_args:\n    rate: 2e-3\n")
    config = saved(fit("run", "--data.timesteps", "1e2", "--config=more.yaml"))["config"]
    assert (config["gate"]["open_steps"], config["gate"]["closed_steps"]) == (3, 2)
    assert config["model"]["init_args"]["rate"] == 0.002
    assert config["data"]["init_args"]["timesteps"] == 100


def test_column_names_stay_text():
    names = ["NO", "01", "1.5", "a, b"]
    assert read('columns: [NO, 01, 1.5, "a, b"]') == {"columns": names}
    invocation = Invocation.parse(
        "fit", ["--config=impression/recording", "--data.columns", "[NO, 01,1.5, 'a, b']"]
    )
    assert Parts(describe(invocation.settings)).stream.options.columns == tuple(names)
