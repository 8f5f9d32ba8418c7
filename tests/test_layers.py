"""Imports run one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import cssd_xr

PACKAGE = Path(cssd_xr.__file__).parent

LEAVES = {"datasets", "conventions", "keywords", "internals", "_version"}
BELOW = {
    **dict.fromkeys(sorted(LEAVES), frozenset()),
    "conventions": {"internals"},
    "kernels": set(),
    "series": {"kernels", *LEAVES},
    "labelled": {"series", "kernels", "readers", *LEAVES},
    "readers": {"conventions", "internals"},
    "plotting": {"labelled", "series", "kernels", *LEAVES},
    "export": {"readers", "labelled", "series", "kernels", *LEAVES},
    "batch": {"readers", "labelled", "series", "kernels", *LEAVES},
    "cli": {"batch", "export", "plotting", "readers", "labelled", "series", "kernels", *LEAVES},
}
# The methods of results may load these when they are called.
ON_CALL = {"series": {"plotting"}, "labelled": {"plotting", "export"}}
FOREIGN = {
    "kernels": {"xarray", "pandas", "dask", "distributed", "zarr", "scipy", "matplotlib"},
    "series": {"xarray", "dask", "distributed", "zarr"},
    "labelled": {"zarr"},
    "readers": {"distributed", "matplotlib"},
    "export": {"distributed", "matplotlib"},
}
# A room imports those before it. The files beside the rooms that no room imports may use them all.
ROOMS = {
    "kernels": ["compiler", "exact", "inference", "model", "monitoring"],
    "batch": ["input", "store", "execution", "monitoring"],
}
FOR_ALL_ROOMS = {"kernels": set(), "batch": {"blocks", "options"}}


def files_of(part):
    return [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]


def imports_in(file, methods=True):
    """Every module that a file imports, also inside functions, as a list of names."""
    here = ["cssd_xr", *file.relative_to(PACKAGE).parent.parts]
    parts = ast.parse(file.read_text(encoding="utf-8")).body
    for part in parts if methods else (p for p in parts if not isinstance(p, ast.ClassDef)):
        for node in ast.walk(part):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = here[: len(here) + 1 - node.level] if node.level else []
                base += node.module.split(".") if node.module else []
                assert base != ["cssd_xr"], f"{file} imports the top-level package"
                yield from ([*base, alias.name] for alias in node.names)


def imports(part, methods=True):
    return [names for file in files_of(part) for names in imports_in(file, methods)]


def ours(found):
    return {names[1] for names in found if names[0] == "cssd_xr"}


def test_every_part_has_its_place():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}
    assert parts == set(BELOW)


@pytest.mark.parametrize("part", BELOW)
def test_imports_run_one_way(part):
    assert ours(imports(part, methods=False)) <= {part, *BELOW[part]}
    assert ours(imports(part)) <= {part, *BELOW[part], *ON_CALL.get(part, ())}
    foreign = FOREIGN.get(part, set()) | ({"click"} if part != "cli" else set())
    assert not {names[0] for names in imports(part)} & foreign


@pytest.mark.parametrize("part", ROOMS)
def test_the_rooms_import_one_way(part):
    assert {path.parent.name for path in PACKAGE.glob(f"{part}/*/*.py")} == set(ROOMS[part])
    for place, room in enumerate(ROOMS[part]):
        found = {names[2] for names in imports(f"{part}/{room}") if names[:2] == ["cssd_xr", part]}
        assert room in found
        assert found <= {*ROOMS[part][: place + 1], *FOR_ALL_ROOMS[part]}


def test_no_modules_import_each_other():
    modules = {
        ("cssd_xr", *file.relative_to(PACKAGE).with_suffix("").parts): file
        for part in BELOW
        for file in files_of(part)
    }
    graph = {
        module: {
            target
            for names in imports_in(file, methods=False)
            for target in (tuple(names), tuple(names[:-1]))
            if target in modules
        }
        for module, file in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_only_the_compilers_room_knows_numba():
    def count(part):
        return sum(names[0] in ("numba", "llvmlite") for names in imports(part))

    assert sum(map(count, BELOW)) == count("kernels/compiler") > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["cssd_xr, xarray", "xarray, cssd_xr", "cssd_xr.labelled.inputs, xarray"]
)
def test_the_accessor_comes_in_any_order_and_whatever_the_program_is_called(line):
    code = (
        f"import sys; sys.argv = ['cssd-xr']; import {line}\n"
        "print(type(xarray.DataArray().cssd).__name__, 'jump_table' in dir(xarray.Dataset.cssd))"
    )
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
    assert output.split() == ["DataArrayAccessor", "True"]
