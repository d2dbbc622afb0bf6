"""Imports run one way: a subpackage uses only those below it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bmcov

PACKAGE = Path(__file__).parents[1] / "bmcov"
LAYERS = [
    *("tables", "spectra", "operators", "inputs", "losses", "paper", "ledoit_wolf"),
    *("rows", "gaps", "adaptive", "structure", "estimators"),
    *("discriminant", "answers", "monitor", "inference"),
    *("datasets", "stored", "plots", "demo", "theory", "study"),
]
ENTRANCES = {"__init__", "__main__", "_modidx", "aliases"}  # these may name any layer


def layer_of(name):
    """A public name, such as `bmcov.quest`, belongs to the layer that defines it."""
    second = [*name.split("."), "__init__"][1]
    return getattr(bmcov, second).__module__.split(".")[1] if second in bmcov.__all__ else second


def layers_imported(source, package):
    """The layers that `source` imports anywhere, also inside functions."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {layer_of(name) for name in names if name.split(".")[0] == "bmcov"}


def test_every_form_of_import_is_seen():
    source = "from .. import losses\nfrom .a import b\nimport numpy\ndef f(): import bmcov.study.x"
    assert layers_imported(source, "bmcov.rows") == {"losses", "rows", "study"}


@pytest.mark.parametrize(
    "layer",
    sorted(
        {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
        - ENTRANCES
    ),
)
def test_layer_imports_only_from_below(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        above = layers_imported(path.read_text(encoding="utf-8"), package) - allowed
        assert not above, f"{path.name} reaches up to {above}"
