"""Imports run one way: between the packages, inside the two large ones, and among all modules.

Every import statement counts, also one inside a function or under TYPE_CHECKING.
"""

import ast
import functools
import graphlib

import pytest

from .support import ROOT

MAY_IMPORT = {
    "common": "",
    "models": "common",
    "plant_adapters": "common models",
    "controller": "common models plant_adapters",
    "identification": "common models controller",
    "operability": "common models identification",
    "simulator": "common models",
    "workflows": "common models plant_adapters controller identification operability simulator",
    "cli": "common models plant_adapters controller identification operability simulator workflows",
}
# From the top down. A part imports from its own row and from those below it.
LAYERS = {
    "controller": [
        "runtime",
        "monitoring",
        "decisions",
        "engine",
        "planning estimation",
        "acados service_file service_checks",
    ],
    "identification": [
        "pipeline refit importing drafting diagnosis",
        "soft_sensors",
        "results",
        "steps",
        "closures",
        "numerics",
    ],
}


@functools.cache
def modules():
    """Each module's file, by its name below `hybridloop`. A package is its stub, if it has one."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for pattern in ("*.py", "__init__.pyi")
        for package in MAY_IMPORT
        for path in sorted((ROOT / package).rglob(pattern))
        if "_acados" not in path.parts
    }


def statements(module):
    tree = ast.parse(modules()[module].read_text())
    return [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]


@functools.cache
def imported_by(module):
    folder, found = modules()[module].relative_to(ROOT).parent.parts, set()
    for node in statements(module):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = [*folder[: len(folder) + 1 - node.level], *filter(None, [node.module])]
            for alias in node.names:
                submodule = ".".join([*source, alias.name])
                found.add(submodule if submodule in modules() else ".".join(source))
    return found


def test_every_package_has_a_place():
    assert {path.parent.name for path in ROOT.glob("*/py.typed")} == set(MAY_IMPORT)


def test_our_own_imports_are_relative_and_lead_somewhere():
    for module in modules():
        assert imported_by(module) <= modules().keys(), module
        for node in statements(module):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else [node.module]
            assert getattr(node, "level", 0) or all(name.partition(".")[0] != "hybridloop" for name in names), module


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    inside = [module for module in modules() if module.partition(".")[0] == package]
    found = {other.partition(".")[0] for module in inside for other in imported_by(module)}
    assert found - {package} == set(MAY_IMPORT[package].split())


@pytest.mark.parametrize("package", LAYERS)
def test_no_inner_layer_imports_from_one_above_it(package):
    rows = {part: row for row, parts in enumerate(LAYERS[package]) for part in parts.split()}
    parts = {module: module.split(".")[1] for module in modules() if module.startswith(f"{package}.")}
    assert set(parts.values()) <= rows.keys(), "give each new part its row"
    depth = {module: rows[part] for module, part in parts.items()} | {package: -1}
    upward = [
        f"{module} imports {other}"
        for module in parts
        for other in sorted(imported_by(module) & depth.keys())
        if depth[other] < depth[module]
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter({module: imported_by(module) for module in modules()}).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
