import ast
import inspect
import subprocess
import sys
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
    "sensors",
    "filtering",
    "results",
    "evaluation",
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


def test_importing_leaves_jax_as_it_was():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "from circssm_jax import *\n"
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
