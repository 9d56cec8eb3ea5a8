"""`import coxjax` loads what a plain fit needs, and leaves the rest until it is used."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import coxjax as cj

SCRIPT = """
import importlib, json, pkgutil, sys
import coxjax as cj

imported = list(sys.modules)
listed = dir(cj)
fit = cj.coxph("Surv(time, status) ~ age + factor(sex)", cj.datasets.load("lung"))
repr(fit), fit.summary()
fitted = list(sys.modules)

import jax

arrays = len(jax.live_arrays())
for module in pkgutil.walk_packages(cj.__path__, "coxjax."):
    if module.name not in ("coxjax.__main__", "coxjax.sklearn") and ".plots." not in module.name:
        importlib.import_module(module.name)
print(json.dumps([imported, fitted, listed, len(jax.live_arrays()) - arrays]))
"""
LATER = (
    "_analyses.checking _analyses.expected _analyses.histories _analyses.resampling _cli _files "
    "_analyses.selection _analyses.states _penalties _reports _research _streaming sklearn"
)
OUTSIDE = {"matplotlib", "openpyxl", "optax", "polars", "scipy", "sklearn", "tqdm", "xlrd"}


def ours(modules):
    return {name for name in modules if name.startswith("coxjax.")}


@pytest.fixture(scope="module")
def new_process():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(cj.__file__).parents[1], capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    return json.loads(run.stdout)


def test_what_a_new_process_loads(new_process):
    imported, fitted, listed, new_arrays = new_process
    assert not {f"coxjax.{name}" for name in LATER.split()}.intersection(imported)
    assert not OUTSIDE.intersection(imported)
    assert ours(fitted) == ours(imported), "The first fit must not pay for an import."
    assert {name for name in listed if not name.startswith("__")} == set(cj.__all__)
    # A late import may happen inside the caller's `jit`, or under another precision or device.
    assert new_arrays <= 0


def imports(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return ours(node.module for node in nodes if isinstance(node, ast.ImportFrom))


def test_late_imports_cannot_deadlock_between_threads(new_process):
    """Python locks a module and then its package, but an `__init__` locks them the other way.

    So a late package whose `__init__` imports its modules must only be entered through that.
    """
    root = Path(cj.__file__).parent
    found = {path: imports(path) for path in root.rglob("*.py")}
    for init in root.rglob("__init__.py"):
        package = ".".join(init.parent.relative_to(root.parent).parts)
        if package in new_process[0] or package.startswith("coxjax._cli") or not found[init]:
            continue
        outside = [names for path, names in found.items() if init.parent not in path.parents]
        assert not {name for name in set().union(*outside) if name.startswith(f"{package}.")}


def test_type_checkers_see_the_names_that_python_finds():
    tree = ast.parse(Path(cj.__file__).read_text("utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    typed = {node.module: tuple(alias.name for alias in node.names) for node in block.body}
    assert typed == {f"coxjax.{module}": names for module, names in cj._DEFERRED.items()}
    assert {name for names in typed.values() for name in names} < set(cj.__all__)


def test_every_name_can_be_imported():
    found = {}
    exec("from coxjax import *", found)
    assert set(found) - {"__builtins__"} == set(cj.__all__)
    with pytest.raises(AttributeError, match="no attribute 'coxhp'"):
        _ = cj.coxhp
