"""Data flows one way, and so do imports, lazy ones included."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LOW_RANK = (
    "numerics",
    "data",
    "model",
    "field",
    "terms.term",
    "terms",
    "inference",
    "uncertainty",
    "estimate",
    "undithered",
)
ORDERS = {
    "hcil_sim": (
        "core",
        "optics",
        "planning",
        "control",
        "simulation",
        *(f"planning.{name}" for name in ("left_out", "setting", "strategies", "hours", "words", "command")),
        "api",
        "cli",
    ),
    "estimator_tf": (
        "inputs",
        "compute",
        "record",
        "baselines",
        "pixelwise",
        "low_rank",
        "products",
        "diagnostics",
        "importer",
        "estimate",
        "watcher",
        "api",
        "cli",
    ),
    "estimator_tf.low_rank": LOW_RANK,
}


def _name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {
    _name(path): path for package in ("hcil_sim", "estimator_tf") for path in (ROOT / package).rglob("*.py")
}


def _imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (
                name if (name := f"{node.module}.{alias.name}") in FILES else node.module
                for alias in node.names
            )


IMPORTS = {name: set(_imports(path)) for name, path in FILES.items()}


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def test_there_is_no_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= FILES.keys() > {"estimator_tf.result"}


@pytest.mark.parametrize(
    "package, forbidden, allowed",
    [
        ("hcil_sim", ("tensorflow", "keras", "estimator_tf"), ()),
        ("hcil_sim.core", ("hcil_sim",), ("hcil_sim.core",)),
        ("hcil_sim.control", ("hcil_sim",), ("hcil_sim.control", "hcil_sim.core", "hcil_sim.planning")),
        ("estimator_tf", ("hcil_sim",), ("hcil_sim.core",)),
        ("estimator_tf.products", ("estimator_tf.low_rank", "estimator_tf.result"), ()),
    ],
)
def test_the_packages_keep_apart(package, forbidden, allowed):
    used = {each for name, imports in IMPORTS.items() if within(name, package) for each in imports}
    assert "numpy" in used
    assert [name for name in used if within(name, *forbidden) and not within(name, *allowed)] == []


@pytest.mark.parametrize("package", ORDERS)
def test_no_step_imports_a_later_one(package):
    def place(name):
        steps = [step for step in ORDERS[package] if within(name, f"{package}.{step}")]
        return ORDERS[package].index(max(steps, key=len)) if steps else None

    pairs = [
        (name, each) for name in IMPORTS for each in IMPORTS[name] if None not in (place(name), place(each))
    ]
    assert len(pairs) > 10
    assert [(name, each) for name, each in pairs if place(each) > place(name)] == []
