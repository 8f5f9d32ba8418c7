"""Running the default's model on a block of series."""

from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Floats
from ..kernels.default import Given, estimate_block
from ..kernels.first_state import Kept
from ..kernels.inference.jumps import GRADUAL
from ..kernels.model import constants, hints
from ..kernels.model.constants import Constants
from ..kernels.model.state import Terms
from ..kernels.monitoring.state import parts_of
from ..kernels.records import Outputs, Results, Tuned
from ..kernels.workspace import allocate, allocate_model, allocate_results
from ..options.request import AUTO
from .data import Data, pick, plain
from .method import KINDS, Method
from .profiles import details_of

WIDEST_COUNTED = 512.0
"""The search for a number of jumps slows down with the bandwidth, so its default stops here."""

LOCAL_PERIODS = 1.0, 7.0

_ONE, _OPEN = np.ones(1), np.empty(0)
_NOTHING = Kept(np.empty((1, 0)), parts_of(0, 1), 0.0)


def estimate(
    data: Data,
    method: Method,
    smoothness: Floats | None = None,
    price: Floats | None = None,
    slots: int | None = None,
    hints: bool = False,
) -> tuple[Tuned, Results]:
    """What the model finds. With `slots` also its own fit, whose parameters may be given."""
    if method.period != AUTO:
        periods = np.array([method.periods], float)
        return _run(data, method, periods, smoothness, price, slots, hints, False)

    # The period is sought without the given parameters, so that a fit repeats itself.
    none = np.empty((1, 0))
    found = _run(data, method, none, smoothness, price, slots, hints, True)
    is_open = smoothness is None and price is None
    sought = found if is_open else _run(data, method, none, None, None, slots and 0, False, True)
    periods = sought[0].choice[:, records.CHOSEN_PERIOD].copy()
    if len(rows := np.flatnonzero(periods > 0)):
        width, cost = (None if each is None else pick(each, rows) for each in (smoothness, price))
        some = data.take(rows), method, periods[rows, None]
        again = _run(*some, width, cost, slots, hints, False)
        for whole, part in zip((*found[0], *found[1]), (*again[0], *again[1]), strict=True):
            if len(whole):
                whole[rows] = part
    found[0].choice[:, records.CHOSEN_PERIOD] = periods
    return found


def begin_states(
    data: Data, method: Method, periods: Floats, tuning: Constants, kept: Kept
) -> None:
    """Leave each series' parameters and filter in its row. That of an unusable one stays."""
    _run(data, method, periods, None, None, None, False, False, kept, tuning)


def terms_of(method: Method, tuning: Constants | None = None) -> Terms:
    only_levels = method.model == "constant" and method.period is None and not method.has_covariates
    return Terms(
        method.model == "constant",
        method.model != "spline",
        method.min_size,
        method.robust,
        method.local_noise,
        sum(KINDS[name] for name in method.changes),
        1,
        tuning or (constants.FOR_LEVELS if only_levels else constants.TUNED),
    )


def blank(data: Data, method: Method) -> Tuned:
    """What the model fills in. As it comes, it says that nothing was found."""
    block, n_covariates = data.block, 0 if data.covariates is None else data.covariates.shape[2]
    n_series, n_samples, n_components = shape = block.y.shape
    nothing = (n_series, 0, n_components)
    tuned = Tuned(
        np.full((n_series, records.CHOICE_COLUMNS), np.nan),
        block.y.copy() if method.cleans else block.y,
        np.zeros((n_series, n_samples if method.robust else 0), bool),
        np.full(nothing if method.period is None else shape, np.nan),
        np.empty((n_series, n_samples if method.local_noise else 0)),
        np.ones((n_series, n_components)),
        np.full(shape if n_covariates else nothing, np.nan),
        np.full((n_series, 2, n_covariates, n_components), np.nan),
    )
    if method.local_noise:
        tuned.delta[:] = block.delta
    return tuned


def _clocks(x: Floats, method: Method, periods: Floats) -> Floats:
    """(1 or S, P, 1 or N): what each cycle adds to x. A day and a week follow the local clock."""
    if not method.clock:
        return np.zeros((1, periods.shape[1], 1))
    starts, shifts = np.array([(-np.inf, 0.0), *method.clock]).T
    ahead = shifts[np.searchsorted(starts, x, "right") - 1]
    return plain(np.isin(periods, LOCAL_PERIODS)[..., None] * ahead[:, None])


def _run(
    data: Data,
    method: Method,
    periods: Floats,
    smoothness: Floats | None,
    price: Floats | None,
    slots: int | None,
    hints: bool,
    seeks: bool,
    kept: Kept = _NOTHING,
    tuning: Constants | None = None,
) -> tuple[Tuned, Results]:
    clocks, details = _clocks(data.block.x, method, periods), None
    periods = periods / method.x_unit
    if periods.shape[1] and kept is _NOTHING:  # A monitor's state holds only the harmonics.
        details = details_of(data.block.x, clocks, data.block.y, periods)
    if details is not None:
        data = data.with_block(y=data.block.y - details)
    block = data.block
    n_series, n_samples, n_components = block.y.shape
    covariates = np.empty((1, n_samples, 0)) if data.covariates is None else data.covariates
    n_periods, n_covariates, tuned = periods.shape[1], covariates.shape[2], blank(data, method)
    deltas = _ONE
    if block.delta.shape[1] == 1:  # The model must not feel even the rounding of a scalar delta.
        block, deltas = block._replace(delta=_ONE[None]), plain(block.delta[:, 0])
    codes = method.model_codes(data.has_delta)
    terms = terms_of(method, tuning)
    if slots is None:  # An exact fit takes the values as they are.
        terms = terms._replace(changes=terms.changes & ~GRADUAL)
    outputs = Outputs(
        false_alarm=method.by_false_alarm and price is not None,
        trust_delta=data.has_delta and not (method.counted or method.paper),
        is_counted=data.has_delta and method.has_own_noise,
        proportional=method.family == "normal",
        hints=hints,
        period=seeks,
        dates=method.x_unit != 1.0,
        widest=WIDEST_COUNTED if method.counted else np.inf,
    )
    parameters = (_OPEN if each is None else plain(each) for each in (smoothness, price))
    results = allocate_results(
        0 if slots is None else n_series, slots or 0, n_samples, n_components, codes.flat
    )
    estimate_block(
        block,
        codes,
        terms,
        outputs,
        Given(deltas, *parameters, periods, clocks, covariates),  # type: ignore[call-arg]
        kept,
        allocate(n_samples, n_components, codes),
        *allocate_model(n_samples, n_components, n_periods, n_covariates),
        tuned,
        results,
    )
    if details is not None:
        tuned.season[...] += details
    if seeks:
        fitted = np.isfinite(tuned.choice[:, [records.CHOSEN_NOISE]]) & np.isfinite(block.x)
        tuned.season[fitted] = 0.0
    return tuned, results


class Hint(NamedTuple):
    mask: int
    advice: str


HINTS = {
    "seasonal": Hint(
        hints.SEASONAL,
        'a cycle was not fitted; give its length as period=, beside any other, or period="auto"',
    ),
    "filled": Hint(hints.FILLED, "values look interpolated or held; fit only the real samples"),
    "discrete": Hint(hints.DISCRETE, "mostly one value, or only a few; aggregate, or give delta="),
    "fill_value": Hint(
        hints.FILL_VALUE, "one value lies far from all others, in y or a covariate; set it to NaN"
    ),
    "wrapped": Hint(
        hints.WRAPPED, "values wrap around, as angles do; unwrap them first, as numpy.unwrap does"
    ),
    "few_quiet": Hint(
        32,
        "too few series are quiet to show what noise is, so small jumps may be missed; give "
        "reference=, a mask of quiet series, or period= or groups= to explain their swings, or "
        "fit without pool=",
    ),
    "common_jump": Hint(
        64, "the shared signal jumps, and was taken out; common=False leaves that in each series"
    ),
    "wiggly": Hint(
        hints.WIGGLY,
        "the trend follows every wiggle, so few jumps can show; for the coarse levels, give "
        'model="constant" and delta="spread"',
    ),
    "proportional": Hint(
        hints.PROPORTIONAL,
        'the cycle or the noise grows with the level; give family="lognormal", or for counts '
        'family="poisson"',
    ),
    "many_changes": Hint(
        512,
        "so many series change that the shared signal is in doubt; give reference=, a mask of "
        "series that are known to be quiet",
    ),
    "changing_effect": Hint(
        hints.CHANGING_EFFECT,
        "the effect of a covariate changes along the series; fit the parts one by one, or give "
        "each part a covariate of its own",
    ),
}
POOL_HINTS = ("few_quiet", "common_jump", "many_changes")
HINT_MASKS = {name: hint.mask for name, hint in HINTS.items()}


def names_of(masks: int) -> tuple[str, ...]:
    return tuple(name for name, mask in HINT_MASKS.items() if int(masks) & mask)
