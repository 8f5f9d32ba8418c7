"""Imports run one way."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import cssd_xr

PACKAGE = Path(cssd_xr.__file__).parent

LEAVES = {"datasets", "internals", "_version"}
DIRECTLY_BELOW = {
    **dict.fromkeys([*sorted(LEAVES), "options", "io", "conventions", "kernels"], ()),
    "readers": ("io", "conventions"),
    "core": ("kernels", "options", "conventions"),
    "cube": ("core",),
    "jobs": ("cube", "readers"),
    "pool": ("cube",),
    "select": ("pool", "readers"),
    "monitor": ("pool", "jobs"),
    "output": ("monitor", "select"),
    "plotting": ("output",),
    "api": ("plotting",),
    "cli": ("api",),
}


def below(part):
    """A folder may also import whatever its imports may."""
    return {part, *LEAVES}.union(*map(below, DIRECTLY_BELOW[part]))


BELOW = {part: below(part) for part in DIRECTLY_BELOW}
FOREIGN = {
    "options": {"xarray", "dask", "distributed", "zarr", "scipy", "matplotlib"},
    "kernels": {"xarray", "pandas", "dask", "distributed", "zarr", "scipy", "matplotlib"},
    "core": {"xarray", "dask", "distributed", "zarr"},
    **{part: {"zarr", "distributed"} for part in ("cube", "pool", "select")},
    **{part: {"distributed", "matplotlib"} for part in ("io", "readers")},
}
# Each imports only those before it. The files beside them may use them all.
KERNEL_FOLDERS = ["compiler", "exact", "inference", "model", "monitoring"]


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
    assert ours(imports(part, methods=False)) <= BELOW[part]
    assert ours(imports(part)) <= {*BELOW[part], "output"}  # A result's methods may load it.
    foreign = FOREIGN.get(part, set()) | ({"click"} if part != "cli" else set())
    assert not {names[0] for names in imports(part)} & foreign


def test_the_folders_of_the_kernels_import_one_way():
    assert {path.parent.name for path in PACKAGE.glob("kernels/*/*.py")} == set(KERNEL_FOLDERS)
    for place, folder in enumerate(KERNEL_FOLDERS):
        found = {names[2] for names in imports(f"kernels/{folder}") if names[0] == "cssd_xr"}
        assert folder in found
        assert found <= set(KERNEL_FOLDERS[: place + 1])


def test_a_name_of_a_class_has_one_meaning():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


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


def test_only_the_compiler_knows_numba():
    def count(part):
        return sum(names[0] in ("numba", "llvmlite") for names in imports(part))

    assert sum(map(count, BELOW)) == count("kernels/compiler") > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["cssd_xr, xarray", "xarray, cssd_xr", "cssd_xr.cube.inputs, xarray"]
)
def test_the_accessor_comes_in_any_order_and_whatever_the_program_is_called(line):
    code = (
        f"import sys; sys.argv = ['cssd-xr']; import {line}\n"
        "print(type(xarray.DataArray().cssd).__name__, 'jump_table' in dir(xarray.Dataset.cssd))"
    )
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
    assert output.split() == ["DataArrayAccessor", "True"]
