"""No result depends on what the model's memory held before."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.core import model

T = np.arange(400.0)
NOISE, LATE = np.random.default_rng(0).normal(size=400), T >= 200


def arrays_in(memory):
    for part in memory:
        if isinstance(part, tuple):
            yield from arrays_in(part)
        elif isinstance(part, np.ndarray) and part.dtype.kind == "f":
            yield part


@pytest.mark.parametrize(
    ("y", "keywords"),
    [
        (NOISE + 8 * ((T - 200) / 30).clip(0, 1), {}),
        (NOISE + 9 * LATE + 30 * (T == 50), {"known_jumps": [99.5]}),
        (NOISE + 9 * LATE, {"penalty": 20, "robust": True, "local_noise": True}),
        (NOISE + 9 * LATE, {"model": "constant", "covariates": np.sin(T)}),
        (NOISE + 6 * LATE * np.sin(T * np.pi / 10), {"period": "auto"}),
        (NOISE + 0.3 * abs(T - 200), {"changes": ["level", "slope"]}),
        (np.c_[NOISE, NOISE[::-1] + 8 * LATE], {}),
        (NOISE * (1 + 5 * LATE), {"changes": "noise"}),
    ],
)
def test_a_fit_is_the_same_in_any_memory(y, keywords, monkeypatch):
    estimate_block, fits = model.estimate_block, []
    for value in np.nan, 1e30, 0.0:

        def in_used_memory(*arguments, value=value):
            for array in arrays_in(arguments[6:8]):
                array[...] = value
            estimate_block(*arguments)

        monkeypatch.setattr(model, "estimate_block", in_used_memory)
        fits.append(cx.fit(T, y, **keywords))
    for fit in fits[:2]:
        assert_array_equal(fit.fitted, fits[2].fitted)
        assert fit.jump_table().equals(fits[2].jump_table())
