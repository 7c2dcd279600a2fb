"""What a user has asked for, before any of it is checked. It loads no PyTorch."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from pathlib import Path, PurePath
from typing import Any, Self

from datamodules.errors import InputError
from lightning_app.config.files import find_config, flatten, read_config

Config = dict[str, Any]
COUNTS = "steps", "every", "trials", "until", "patterns", "epochs"
"""How the names of the options end that take `2e6` for a whole number."""
SHIPPED_LEARNERS = "lit_models.", "impression.classic."
SHIPPED_STREAMS = ("datamodules.",)
"""How the class paths begin that a checkpoint may name."""
PLACES = "ckpt_path", "run_dir", "init_from", "replica"
"""The options that say where things are. No config holds them."""


@dataclass(frozen=True)
class Settings:
    configs: dict[Path | str, Config] = field(default_factory=dict)
    """In the order in which they apply, by their files or by a description."""
    overrides: dict[str, Any] = field(default_factory=dict)
    """From Python, by names such as `model.rate`. They win over the configs."""
    flags: tuple[str, ...] = ()
    """The same as they were typed. Only the parser knows what each text means."""
    ckpt_path: str | None = None
    run_dir: Path | None = None
    init_from: Path | None = None
    replica: int | None = None
    recording: Any = None
    """Data in memory, in place of `data.path`."""

    def __post_init__(self) -> None:
        if self.ckpt_path and self.init_from:
            raise InputError(
                "--ckpt_path resumes a run and --init_from starts one.\nPass only one."
            )

    @classmethod
    def of(
        cls,
        config: str | Path | Mapping[str, Any] | None,
        overrides: Mapping[str, Any] | None = None,
    ) -> Self:
        """From a config's name, file or content, and options by the names of their flags."""
        given = {str(name).lstrip("-"): plain(value) for name, value in (overrides or {}).items()}
        configs: dict[Path | str, Config] = {}
        for source in config, given.pop("config", None):
            if isinstance(source, Mapping):
                configs["the config"] = plain(source)
            elif source is not None:
                if not isinstance(source, str | PurePath):
                    raise InputError(
                        f"the config is a {type(source).__name__}.\nGive a name such as "
                        '"impression/recording", a YAML file or a dict, and then the data.'
                    )
                path = find_config(str(source))
                configs[path] = read_config(path)
        places = {name: value for name in PLACES if (value := given.pop(name, None)) is not None}
        for name in places.keys() & {"run_dir", "init_from"}:
            places[name] = Path(places[name]).expanduser()
        for name, value in given.items():
            if name.endswith(COUNTS) and isinstance(value, float) and value.is_integer():
                given[name] = int(value)
        return cls(configs, given, **places)

    def overridden(self, options: Mapping[str, Any]) -> Self:
        return replace(self, overrides=self.overrides | dict(options))

    @property
    def files(self) -> list[Path]:
        return [source for source in self.configs if isinstance(source, Path)]

    @property
    def sections_with_a_class(self) -> set[str]:
        """Which of `model` and `data` the user has named a class for."""
        names = self.all_given().keys()
        return {name for name in ("model", "data") if names & {name, f"{name}.class_path"}}

    def given(self, name: str) -> Any:
        """What the user gave for an option such as `data.path`, or None."""
        return self.all_given().get(name)

    def is_override(self, name: str) -> bool:
        return name in self.overrides or name in self._typed()

    def all_given(self) -> dict[str, Any]:
        """Every option that the user gave, by its name."""
        layers = [*map(flatten, self.configs.values()), flatten(self.overrides), self._typed()]
        return {k: v for layer in layers for k, v in layer.items() if v is not None}

    def _typed(self) -> dict[str, str]:
        pairs = (flag.partition("=") for flag in self.flags if flag.startswith("-"))
        return {name.lstrip("-").replace("init_args.", ""): value for name, _, value in pairs}


def plain(value: Any) -> Any:
    """As YAML would give it, as far as it can be."""
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    return str(value) if isinstance(value, PurePath) else value
