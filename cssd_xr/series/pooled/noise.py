"""One noise level for a pool, which is raised at sites where all its series scatter more."""

import numpy as np

from ...kernels.compiler.arrays import Floats
from ..block import Data, plain
from ..prepare import measure_noise
from ..settings import Settings
from .anomalies import cycles_of
from .medians import deviation, median

SURE = 4.7
"""Over the root of the count, this is four standard errors of a robust standard deviation."""


def noise_levels(data: Data, settings: Settings) -> Floats:
    """For each component, the median over the series of their noise, in units of their delta."""
    y, settings = data.block.y, settings._replace(min_size=1)
    each = (Data(data.block._replace(y=plain(y[..., [j]])), True) for j in range(y.shape[2]))
    levels = np.array([median(measure_noise(one, settings), 0)[0] for one in each])
    return np.where(levels > 0, levels, 1.0)


def site_factors(data: Data) -> Floats:
    """The factor (1 or N,) on the noise at each shared site: 1, unless it is surely noisier.

    Series that have jumped scatter more too, and that is no noise. So only the root counts.
    """
    x, y = data.block.x, data.block.y
    residuals = y - cycles_of(x, y, (), with_line=True)
    scatter = np.sqrt(np.mean(deviation(residuals, 0)[0] ** 2, axis=-1))
    count = np.count_nonzero(~np.isnan(y[..., 0]), axis=0).clip(1)
    limits = median(scatter, 0) * (1 + SURE / np.sqrt(count))
    if not (limits[0] > 0 and (scatter > limits).any()):
        return np.ones(1)
    return np.sqrt(np.fmax(scatter / limits, 1.0))
