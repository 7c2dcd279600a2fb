import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from tests.support import ROOT

FAMILIES = "auditory balance decision impression microcircuit task_plasticity"
LEVELS = {
    "": "impression > lightning_app > lit_models > datamodules > impression_native",
    "lightning_app": "cli > commands > studies > inference > training > callbacks > runs > config"
    " > system > analysis",
    "lit_models": f"{FAMILIES} > learner > framework > lightning_checkpoints observer > engine"
    " > compiler vectors > blueprint curve levels rule shortcuts tally > synapses",
    "lit_models.compiler": "runtime > render trace passes > lower > ir refusal",
}
"""Each may import only what stands to its right, beyond a `>`."""


@cache
def modules():
    paths = (path for top in LEVELS[""].split(" > ") for path in (ROOT / top).rglob("*.py"))
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text(encoding="utf-8")
        )
        for path in paths
    }


@cache
def imports():
    """Also those inside functions, and those that only a type checker reads."""
    found = {name: set() for name in modules()}
    for name, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {part if part in found else node.module for part in inner}
    return found


def upward(package, graph):
    levels = LEVELS[package].split(" > ")
    rank = {part: number for number, level in enumerate(levels) for part in level.split()}

    def part(module):
        within = module.startswith(f"{package}.") or not package
        return module.removeprefix(f"{package}.").partition(".")[0] if within else None

    edges = [(name, other) for name in graph for other in graph[name] if other in graph]
    apart = [(a, b) for a, b in edges if part(a) and part(b) and part(a) != part(b)]
    return [(a, b) for a, b in apart if rank[part(a)] >= rank[part(b)]]


@pytest.mark.parametrize("package", LEVELS)
def test_imports_run_down(package):
    assert upward(package, imports()) == []


def test_an_import_upward_or_between_families_would_be_noticed():
    for wrong in "lit_models.learner", "lit_models.balance":
        graph = imports() | {"lit_models.engine.runner": {wrong}, "lit_models.decision": {wrong}}
        assert ("lit_models.engine.runner", wrong) in upward("lit_models", graph)
    assert ("lit_models.decision", wrong) in upward("lit_models", graph)


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter(imports()).prepare()


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("lightning_app.callbacks", rf"lit_models\.({FAMILIES.replace(' ', '|')})"),
        ("lightning_app.analysis", "torch|lit_models"),
        ("lit_models.compiler", r"lit_models\.(?!compiler)"),
        ("lit_models", r"datamodules\.readers"),
    ],
)
def test_a_package_knows_only_what_it_needs(package, forbidden):
    used = set().union(*(to for name, to in imports().items() if name.startswith(package)))
    assert used and not [name for name in used if re.match(forbidden, name)]


def test_only_the_commands_build_flags():
    flag = re.compile(r"""["']--[\w.{}]+=|parse_args\(\[|Invocation""")
    found = {name for name, tree in modules().items() if flag.search(ast.unparse(tree))}
    assert found and all(name.startswith("lightning_app.commands") for name in found)


def test_a_class_name_means_one_thing():
    nodes = (node for tree in modules().values() for node in tree.body)
    names = Counter(n.name for n in nodes if isinstance(n, ast.ClassDef) and n.name[0] != "_")
    # Each family's configs name its baseline.
    assert [name for name, count in names.items() if count > 1] == ["Backpropagation"]


def python(code, *arguments, folder=ROOT):
    command = [sys.executable, "-c", f"import sys; sys.path.append({str(ROOT)!r}); {code}"]
    result = subprocess.run([*command, *arguments], cwd=folder, capture_output=True, text=True)
    return result.stdout + result.stderr


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("--help", "reproduce"),
        ("fit --help", "--init_from"),
        ("fit --config impression/synthetic --modle.rate 1", "Did you mean --model.rate?"),
        ("fit --config classic/oja --model.rat 1", "Did you mean --model.rate?"),
        ("predict --ckpt_pth x", "Did you mean --ckpt_path?"),
    ],
)
def test_help_and_typos_are_answered_without_torch(arguments, shown):
    code = "sys.modules['torch'] = None; from lightning_app.cli import main; main()"
    output = python(code, *arguments.split())
    assert shown in output and "Traceback" not in output


@pytest.mark.parametrize("theirs", ["datamodules/__init__.py", "lit_models.py"])
@pytest.mark.parametrize("code", ["import impression", "import lightning_app.cli as c; c.main()"])
def test_a_package_that_hides_ours_is_named(theirs, code):
    Path(theirs).parent.mkdir(exist_ok=True)
    Path(theirs).touch()
    output = python(code, "fit", folder=Path.cwd())
    assert "same name as impression's own" in output and "Rename yours" in output
    assert ("Traceback" in output) == (code == "import impression")


def test_a_fit_imports_only_what_it_uses_and_torchmetrics_still_works():
    code = (
        "from lightning_app.cli import main; main(); "
        "print('loaded', [m for m in ('torchvision', 'scipy.signal', 'sklearn', 'numba', 'mne') if "
        "m in sys.modules]); "
        "import torch; from torchmetrics import MeanMetric; print(MeanMetric()(torch.ones(3)))"
    )
    output = python(code, "fit", "--config=classic/oja", "--data.timesteps=100", folder=Path.cwd())
    assert "loaded []\ntensor(1.)" in output
