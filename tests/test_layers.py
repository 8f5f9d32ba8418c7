"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import cssd_xr

PACKAGE = Path(cssd_xr.__file__).parent

# A layer may import those before it, and the leaves. A leaf imports no other part.
LAYERS = ["kernels", "series", "labelled", "batch", "cli"]
LEAVES = ["plotting", "datasets", "conventions", "keywords", "_version"]
ALLOWED = {leaf: set() for leaf in LEAVES}
ALLOWED |= {layer: {*LAYERS[:place], *LEAVES} for place, layer in enumerate(LAYERS)}
ALLOWED["kernels"] = set()
# The readers stand beside the layers, and know nothing of fits or jobs.
ALLOWED["readers"] = {"conventions"}
ALLOWED["batch"].add("readers")
ALLOWED["cli"].add("readers")
FOREIGN = {
    "kernels": {"xarray", "pandas", "dask", "distributed", "zarr", "scipy", "matplotlib"},
    "series": {"xarray", "dask", "distributed", "zarr"},
    "labelled": {"zarr"},
    "readers": {"distributed", "click", "matplotlib"},
}


def imports(part):
    """Every module that a part imports, also inside functions, as a list of names."""
    for file in [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]:
        here = ["cssd_xr", *file.relative_to(PACKAGE).parent.parts]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = here[: len(here) + 1 - node.level] if node.level else []
                base += node.module.split(".") if node.module else []
                yield from ([*base, alias.name] for alias in node.names)


def test_every_part_has_its_place():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}
    assert parts == set(ALLOWED)


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_run_one_way(part):
    allowed = {part, "_version", *ALLOWED[part]}
    found = list(imports(part))
    assert {names[1] for names in found if names[0] == "cssd_xr"} <= allowed
    assert not {names[0] for names in found} & FOREIGN.get(part, set())


# Inside the kernels, a room imports those before it. Only the entry points may use them all.
ROOMS = ["compiler", "exact", "rule"]


def test_the_kernels_have_just_these_rooms():
    assert {path.parent.name for path in PACKAGE.glob("kernels/*/*.py")} == set(ROOMS)


@pytest.mark.parametrize("room", ROOMS)
def test_the_rooms_import_one_way(room):
    found = {names[2] for names in imports(f"kernels/{room}") if names[0] == "cssd_xr"}
    assert room in found
    assert found <= set(ROOMS[: ROOMS.index(room) + 1])


def test_only_the_compilers_room_knows_numba():
    def count(part):
        return sum(names[0] in ("numba", "llvmlite") for names in imports(part))

    assert sum(map(count, ALLOWED)) == count("kernels/compiler") > 0
