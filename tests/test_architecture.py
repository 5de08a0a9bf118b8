"""The rules of docs/architecture.md: who may import what, and what names may mean."""

import ast
import collections
import importlib
import sys
from importlib.util import resolve_name

import pytest

from support.manual import DOCS, PACKAGE, module_name, public_modules, quoted, table

LAYERS = {
    module: int(layer)
    for layer, modules, _ in table(DOCS / "architecture.md", "layer")
    for module in quoted(modules)
}
NUMBA, KERNELS = "ltvkf._core.kalman.numba", "ltvkf._core.kalman"
ENGINE = {"ltvkf._core.run.engines", "ltvkf._core.run.numba_loader"}
ALWAYS_THERE = {*sys.stdlib_module_names, "ltvkf", "numpy", "scipy"}
PUBLIC = {f"{module.__name__}.{name}" for module in public_modules() for name in module.__all__}
BY_NAME = ("importlib.", "import_module", "__import__", "sys.modules")
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}
SOURCES = {
    module_name(path) + ".__init__" * (path.stem == "__init__"): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(node, package, *, eager=True):
    """Each dotted name that is imported, and whether that happens as the module loads."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, eager) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        yield from ((f"{origin}.{alias.name}", eager) for alias in node.names)
    elif isinstance(node, ast.Call | ast.Subscript) and ast.unparse(node).startswith(BY_NAME):
        strings = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
        yield from ((name, False) for name in strings if str(name).startswith("ltvkf._"))
    later = []
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) or (
        isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    ):
        later = node.body
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, eager=eager and child not in later)


def part_of(name):
    """The entry of the table of layers that holds a dotted name."""
    parts = name.split(".")[1:]
    return ".".join(parts[: 2 if parts[:1] == ["_core"] else 1])


def fault(module, name, eager):
    """What is wrong with importing `name` in `module`, or None."""
    top, *rest = name.split(".")
    if not module.startswith(NUMBA):
        if eager and (top not in ALWAYS_THERE or name.startswith(NUMBA)):
            return "optional"
        if name.startswith(NUMBA) and module not in ENGINE:
            return "around the engine"
        if eager and top == "scipy" and rest:
            return "slow"
    home, target = part_of(module), part_of(name)
    if top != "ltvkf" or home == "__init__" or name == "ltvkf._core.IMPORTED_AT":
        return None
    if home != target:
        # The top-level package is in no layer, because it imports them all.
        if target not in LAYERS or LAYERS[target] >= LAYERS[home]:
            return "not downward"
        in_core = target.startswith(("_core", "checker")) and not rest[-1].startswith("_")
        if not (in_core or name in PUBLIC):
            return "private"
    # Compiled code holds the values of constants, and its cache watches only these files.
    watched = name.startswith((KERNELS, "ltvkf._core.tolerances"))
    return (
        "not watched" if module.startswith(NUMBA) and rest[-1].isupper() and not watched else None
    )


def faults(module, tree):
    found = imports(tree, module.rpartition(".")[0])
    return [(name, why) for name, eager in found if (why := fault(module, name, eager))]


def private_attributes(tree):
    """Those that the classes of a file define, and those that it uses on other objects."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            members = (getattr(each, "target", each) for each in node.body)
            defined |= {getattr(each, "name", getattr(each, "id", "")) for each in members}
        elif isinstance(node, ast.Attribute):
            (defined if ast.unparse(node.value) in ("self", "cls") else used).add(node.attr)
        elif isinstance(node, ast.keyword):
            used.add(node.arg or "")
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            used.add(str(getattr(node.args[1], "value", "")))
    private = {name for name in used if name.startswith("_") and not name.startswith("__")}
    return defined, private - NAMED_TUPLE_METHODS


def test_every_module_is_in_a_layer():
    assert set(map(part_of, SOURCES)) - {"__init__", "_core.__init__"} == set(LAYERS)


def test_the_source_keeps_to_the_rules():
    assert not {module: wrong for module in SOURCES if (wrong := faults(module, SOURCES[module]))}


def test_no_subpackage_uses_the_private_attributes_of_another():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for module, tree in SOURCES.items():
        own, others = private_attributes(tree)
        defined[module.split(".")[1]] |= own
        used[module.split(".")[1]] |= others
    ours = set().union(*defined.values())
    assert not {home: stray for home in used if (stray := used[home] & ours - defined[home])}


def test_each_class_name_is_used_once():
    classes = (
        node for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]


def test_no_threshold_s_name_has_two_values():
    values = collections.defaultdict(set)
    for module in SOURCES.keys() - {name for name in SOURCES if name.startswith(NUMBA)}:
        for name, value in vars(importlib.import_module(module.removesuffix(".__init__"))).items():
            if name.isupper() and isinstance(value, float):
                values[name.lstrip("_")].add(value)
    assert not {name: found for name, found in values.items() if len(found) > 1}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from ltvkf.model import Model", []),
        ("from ._job import Job", []),
        ("from ltvkf._core.run.job import Job", []),
        ("from ltvkf._core.run.job import _LOGLIK_STEPS", ["private"]),
        ("from ltvkf.model._lpv import LPVModel", ["private"]),
        ("from ltvkf.model import _lpv", ["private"]),
        ("importlib.import_module('ltvkf._core.kalman.numba.calls')", ["around the engine"]),
        ("sys.modules.get('ltvkf._core.kalman.numba.checks')", ["around the engine"]),
        ("def f():\n    from ltvkf._core.kalman.numba import calls", ["around the engine"]),
        ("from ltvkf.smoothing import smooth", ["not downward"]),
        ("from ..riccati import solve_dare", ["not downward"]),
        ("def f():\n    from ltvkf import plot", ["not downward"]),
        ("import ltvkf", ["not downward"]),
        ("import pandas", ["optional"]),
        ("try:\n    import numba\nexcept ImportError:\n    pass", ["optional"]),
        ("from ltvkf._core.kalman import numba", ["optional"]),
        ("if TYPE_CHECKING:\n    import pandas", []),
        ("if TYPE_CHECKING:\n    pass\nelse:\n    import pandas", ["optional"]),
        ("from scipy import stats", ["slow"]),
    ],
)
def test_the_rules_catch_what_they_should(source, expected):
    assert [why for _, why in faults("ltvkf.filtering._example", ast.parse(source))] == expected


@pytest.mark.parametrize("source", ["kf._phase", "Estimates(_phase=1)", "getattr(kf, '_phase', 0)"])
def test_each_use_of_a_private_attribute_is_seen(source):
    assert private_attributes(ast.parse(source))[1] == {"_phase"}
