"""Imports run one way: a subpackage uses only those below it, and no modules form a circle."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bmcov

PACKAGE = Path(__file__).parents[1] / "bmcov"
LAYERS = [
    *("tables", "spectra", "operators", "inputs", "losses", "paper", "ledoit_wolf"),
    *("rows", "adaptive", "gaps", "structure", "estimators"),
    *("discriminant", "answers", "monitor", "inference"),
    *("datasets", "stored", "plots", "demo", "theory", "study"),
]
ENTRANCES = {"__init__", "__main__", "_modidx", "aliases"}  # these may name any layer


def layer_of(name):
    """A public name, such as `bmcov.quest`, belongs to the layer that defines it."""
    second = [*name.split("."), "__init__"][1]
    return getattr(bmcov, second).__module__.split(".")[1] if second in bmcov.__all__ else second


def names_imported(source, package):
    """What `source` imports from bmcov anywhere, also inside functions and for type checkers."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name for name in names if name.split(".")[0] == "bmcov"}


def layers_imported(source, package):
    return set(map(layer_of, names_imported(source, package)))


def module_of(name, modules):
    """The one of `modules` that a dotted name comes from."""
    if (second := [*name.split("."), ""][1]) in bmcov.__all__:
        return getattr(bmcov, second).__module__
    while name not in modules and "." in name:
        name = name.rpartition(".")[0]
    return name


def circle(sources):
    """A circle of imports among `sources`, which are keyed by their paths, or else nothing."""
    modules = {".".join(path.with_suffix("").parts): path for path in sources}
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    graph = {}
    for module, path in modules.items():
        names = names_imported(sources[path], ".".join(path.parts[:-1]))
        graph[module] = {module_of(name, modules) for name in names}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_a_circle_is_seen_even_if_only_a_type_checker_follows_it():
    a, b = Path("bmcov/rows/a.py"), Path("bmcov/rows/b.py")
    sources = {a: "from .b import B", b: "if TYPE_CHECKING:\n    from bmcov.rows.a import A"}
    assert set(circle(sources)) == {"bmcov.rows.a", "bmcov.rows.b"}
    assert circle(sources | {b: ""}) == []


def test_no_import_runs_in_a_circle():
    paths = [path.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("*.py")]
    assert circle({path: (PACKAGE.parent / path).read_text("utf-8") for path in paths}) == []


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
