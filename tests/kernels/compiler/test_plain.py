"""With NUMBA_DISABLE_JIT=1, the kernels run as plain Python and find the same jumps."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cssd_xr as cx

GIVEN = {"bandwidth": 4, "penalty": 12}
LEVELS = {"model": "constant", "penalty": 12}
CASES = [
    {},
    {"model": "constant"},
    {"model": "linear", "min_size": 4},
    {"period": 8},
    {"p": 1, "gamma": 1},
    {"p": 0, "gamma": np.inf},
    *(GIVEN | {"algorithm": name} for name in ("dual", "pelt", "fpvi", "op")),
    *(LEVELS | {"algorithm": name} for name in ("dual", "fpop", "binseg")),
    *(
        {"model": "constant", "n_jumps": 2, "algorithm": name}
        for name in ("dual", "pdpa", "binseg")
    ),
]


def answers():
    """The jumps of each kind of call, and some values of its curve."""
    rng = np.random.default_rng(0)
    x = rng.permutation(np.r_[:56, 3, 3, 40, 41]) * 1.0
    y = 9.0 * (x > 20) - 7.0 * (x > 41) + rng.normal(size=60)
    y[[5, 6]], y[x == 10] = np.nan, 30
    fits = [cx.fit(x, y, **keywords) for keywords in CASES]
    fits.append(cx.fit(x, np.c_[y, rng.normal(size=60)]))
    fits.append(cx.fit(None, np.repeat([1.0, 2.0], 10)))
    fits.append(cx.cross_validate(x, y, bandwidth=[2, 9], penalty=[12, np.inf], folds=2).best)
    fits += cx.path(x, y, penalty=(20, 200), bandwidth=4)
    found = [(fit.jump_index.tolist(), fit([-1, 7.5, 30]).ravel().tolist()) for fit in fits]

    many = rng.normal(size=(64, 20)) + 8.0 * (np.arange(20) > 9)
    many[0], many[1, 3] = np.nan, 1e300
    result = xr.DataArray(many, dims=["series", "t"]).cssd.fit("t", **GIVEN)
    return [*found, (result.jump_index.values.tolist(), result.status.values.tolist())]


@pytest.mark.slow
def test_plain_python_finds_the_same_jumps():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", __file__]
    plain = json.loads(subprocess.check_output(command, env=environment))
    compiled = answers()
    assert [jumps for jumps, _ in plain] == [jumps for jumps, _ in compiled]
    assert sum(len(jumps) for jumps, _ in compiled[:-1]) > 30
    for (_, theirs), (_, ours) in zip(plain, compiled, strict=True):
        assert_allclose(theirs, ours, rtol=1e-7, atol=1e-9)


if __name__ == "__main__":
    print(json.dumps(answers()))
    assert not sys.modules["cssd_xr.kernels.compiler.jit"].ENTRIES
