import ast
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import circssm_jax as cs

ROOT = Path(cs.__file__).parent
LAYERS = [
    "circular",
    "data",
    "model",
    "kernels",
    "running",
    "analysis",
    "filtering",
    "sensors",
    "habits",
    "outlook",
    "tracker",
    "learning",
    "results",
    "evaluation",
    "storage",
    "plots",
    "api",
    "studies",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downward(layer):
    above = tuple(f"circssm_jax.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (ROOT / layer).rglob("*.py"):
        for name in imports(path):
            assert not name.startswith(above), f"{path.name} imports {name}"
            assert name != "circssm_jax" or layer in ("studies", "cli")
            assert not name.startswith("arviz") or path.name == "arviz_bridge.py"


def test_every_public_name_has_a_docstring():
    for path in ROOT.rglob("*.py"):
        module = ast.parse(path.read_text(encoding="utf-8"))
        classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
        assert ast.get_docstring(module), path
        for node in module.body + [member for owner in classes for member in owner.body]:
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                assert ast.get_docstring(node), f"{path.name}: {node.name}"
    assert all(inspect.getdoc(getattr(cs, name)) for name in cs.__all__)


def test_no_two_modules_or_classes_share_a_name():
    paths = [path for path in ROOT.rglob("*.py") if not path.name.startswith("__")]
    modules = [path.stem for path in paths] + [p.parent.name for p in ROOT.rglob("__init__.py")]
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    for names in (modules, classes):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_filter_knows_nothing_of_models_or_networks():
    used = {name for path in (ROOT / "filtering").glob("*.py") for name in imports(path)}
    above = ("circssm_jax.data", "circssm_jax.model", "circssm_jax.kernels")
    assert not [name for name in used if name.startswith(above)]


def test_importing_leaves_jax_as_it_was():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "from circssm_jax import *\n"
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
