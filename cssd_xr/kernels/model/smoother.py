"""The last smoother: one setting and one history, in double precision, with free steps."""

from ..compiler.arrays import WIDTH, Floats
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import load_run, spread, total
from ..exact.numerics import solve_normal
from ..inference.jumps import LEVEL, SEASON, SLOPE
from . import kalman
from .constants import LEVELS, SHORTEST_LAG
from .kalman import Gains, Symmetric, Variances, Vector
from .selection import taken_from
from .spacing import step_to
from .state import (
    PULSE,
    STEP_SQUARE,
    STEP_VARIANCE,
    TURN_SQUARE,
    TURN_VARIANCE,
    History,
    Series,
    Setting,
    Smoothed,
)

FLAT = 1e7
"""The variance of a flat prior, in noise variances. More would cost the precision of the errors."""


@inline
def _vector(row: Floats) -> Vector:
    return Vector(row[0], row[1], row[2])


@inline
def _put(row: Floats, vector: Vector) -> None:
    row[0], row[1], row[2] = vector


@inline
def _gained(series: Series, history: History, own: Variances, i: int, decay: float) -> Vector:
    """The variances that the level, the slope and the red noise gain on the way to site i."""
    d, level, event = step_to(series.x, i), series.noise.level[i], history.events[i]
    step, turn = own.walk * max(d, SHORTEST_LAG) * level, own.slope * d * level
    red = own.red * level * (1.0 - decay * decay)
    if event:
        flat = FLAT * level * (1.0 + d * turn * d)
        is_pulse = event & PULSE and not history.shocks[i, 0]
        step += (
            flat
            if event & (LEVEL | SEASON) and not is_pulse
            else (history.shocks[i, 0] if event & SLOPE else 0.0)
        )
        turn += history.shocks[i, 1] if event & SLOPE else 0.0
        red += history.shocks[i, 2] if event & PULSE else 0.0
    return Vector(step, turn, red)


@inline
def _remove_steps(y: Floats, history: History, series: Series, offsets: Floats) -> None:
    """The components' columns become the values without outliers, and less an offset between steps.

    So a step is estimated as a small correction, however large it is.
    """
    for j in range(y.shape[1]):
        offset, latest = y[taken_from(history, signed(0), 1), j], 0.0
        for i, event in enumerate(history.events):
            if event & LEVEL and (history.shocks[i, 0] or not event & PULSE):
                offset = y[taken_from(history, i, 1), j] - latest
            latest = latest if history.skipped[i] else y[i, j] - offset
            series.columns[j, i], offsets[i, j] = latest, offset


@inline
def _dot(a: Floats, b: Floats, m: int) -> float:
    products, whole = spread(0.0), m - m % WIDTH
    for i in range(0, whole, WIDTH):
        products = products + load_run(a, i) * load_run(b, i)
    result = total(products)
    for i in range(whole, m):
        result += a[i] * b[i]
    return result


@inline
def _solve(series: Series, out: Smoothed) -> None:
    """Take the regressors from the innovations.

    The rows of `normal` after the first K become the coefficients, and then their covariance.
    """
    m, n, k, values = len(series.x), series.n, len(series.prior), out.innovations
    normal, weighted = out.normal[: 2 * k + n], out.weighted
    for row in range(k + n):
        ours = values[n + row if row < k else row - k]
        for i in range(m):
            weighted[i] = ours[i] * out.gains[i, 4]
        for a in range(min(row + 1, k)):
            ridge = (a == row) / (series.prior[a] * series.noise.variance)
            normal[row, a] = ridge + _dot(weighted, values[n + a], m)
            if row < k:
                normal[a, row] = normal[row, a]
    for a in range(k):
        for b in range(k):
            normal[k + n + a, b] = a == b
    solve_normal(normal, k)
    for j in range(n):
        for a in range(k):
            for i in range(m):
                values[j, i] -= normal[k + j, a] * values[n + a, i]


@inline
def _errors(
    series: Series, history: History, n: Symmetric, gained: Vector, i: int, out: Smoothed
) -> None:
    """Of the event at site i, which allow for the errors of the coefficients."""
    d, first, k = step_to(series.x, i), series.n, len(series.prior)
    step, _, _, turn, _, pulse = kalman.information_of_shocks(n, d)
    for a in range(k):
        ours = kalman.scores_of_shocks(_vector(out.scores[first + a]), d)
        for b in range(k):
            theirs = kalman.scores_of_shocks(_vector(out.scores[first + b]), d)
            shared = out.normal[k + first + a, b]
            step, turn = step - ours.a0 * shared * theirs.a0, turn - ours.a1 * shared * theirs.a1
            pulse -= ours.a2 * shared * theirs.a2
    is_pulse = history.events[i] & PULSE and not history.shocks[i, 0]
    added, errors = history.shocks[i, 1] if history.events[i] & SLOPE else 0.0, out.errors[i]
    step, free = (pulse, gained.a2) if is_pulse else (step, gained.a0)
    errors[STEP_VARIANCE] = max(1.0 / step - free, 0.0)
    errors[TURN_VARIANCE], steps, turns = max(1.0 / turn - added, 0.0), 0.0, 0.0
    for j in range(first):
        r = kalman.scores_of_shocks(_vector(out.scores[j]), d)
        size = (r.a2 if is_pulse else r.a0) / step + out.level[i, j] - out.level[i - 1, j]
        steps, turns = steps + size * size, turns + (r.a1 / turn) ** 2
    errors[STEP_SQUARE] = steps / (first * errors[STEP_VARIANCE])
    errors[TURN_SQUARE] = turns / (first * errors[TURN_VARIANCE])


@kernel
def smooth(series: Series, y: Floats, setting: Setting, history: History, out: Smoothed) -> float:
    """Smooth the values y (M, D). Returns the factor on the level of the noise."""
    x, columns, own = series.x, series.columns, kalman.variances_of(setting)
    m, first = len(series.x), series.n
    _remove_steps(y, history, series, out.level)
    start = own.red * series.noise.level[0]
    steep = FLAT * (1.0 + series.noise.variance / m**2) * (setting.width < LEVELS)
    p, n_taken = Symmetric(FLAT * series.noise.variance, 0.0, start, steep, 0.0, start), 0
    for c in range(len(columns)):
        _put(out.ends[c], Vector(0.0, 0.0, 0.0))
        _put(out.scores[c], Vector(0.0, 0.0, 0.0))
    for i in range(m):
        d = step_to(x, i)
        decay = kalman.decay_over(max(d, SHORTEST_LAG), own.rate)
        variance = own.white * series.noise.level[i] * series.r[i]
        p = kalman.predict(p, d, decay, _gained(series, history, own, i, decay))
        p, gain = kalman.update(p, 1e100 if history.skipped[i] else variance, 1e-15)
        row = out.gains[i]
        n_taken = n_taken + 1 - history.skipped[i] - signed(history.events[i] & LEVEL)
        row[0], row[1], row[2], row[3], row[4] = gain
        row[5] = decay
        for c in range(len(columns)):
            change = columns[c, i] - columns[c, max(i - 1, 0)]
            mean, out.innovations[c, i] = kalman.follow(
                _vector(out.ends[c]), d, decay, change, gain
            )
            _put(out.ends[c], mean)
    if len(series.prior):
        _solve(series, out)

    n, squares, earliest = Symmetric(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0
    while earliest < m and not history.events[earliest]:  # Only events need N and the regressors.
        earliest += 1
    for i in range(m - 1, -1, -1):
        row, d = out.gains[i], step_to(x, i)
        gain, decay = Gains(row[0], row[1], row[2], row[3], row[4]), row[5]
        n_columns = len(columns) if i >= earliest else first
        for c in range(n_columns):
            r = kalman.score(_vector(out.scores[c]), out.innovations[c, i], gain)[0]
            _put(out.scores[c], r)
            if c < first:
                _put(out.pulls[i, c], r)
                squares += out.innovations[c, i] ** 2 * gain.precision
        if i >= earliest:
            n = kalman.inform(n, gain)[0]
            if history.events[i]:
                _errors(series, history, n, _gained(series, history, own, i, decay), i, out)
            n = kalman.information_before(n, d, decay)
        for c in range(n_columns):
            _put(out.scores[c], kalman.score_before(_vector(out.scores[c]), d, decay))

    for j in range(first):  # Each shock has the mean Q r, and the states are their sums.
        r = _vector(out.pulls[0, j])
        level, slope, pulse = FLAT * series.noise.variance * r.a0 - start * r.a0, steep * r.a1, 0.0
        for a in range(len(series.prior)):
            level -= out.normal[len(series.prior) + j, a] * columns[first + a, 0]
        for i in range(m):
            d, decay, r = step_to(x, i), out.gains[i, 5], _vector(out.pulls[i, j])
            step, turn, _ = _gained(series, history, own, i, decay)
            level += d * slope + step * r.a0 + turn * d * (d * r.a0 / 3.0 + 0.5 * r.a1)
            slope, pulse = slope + turn * (0.5 * d * r.a0 + r.a1), decay * pulse
            pulse += history.shocks[i, 2] * (r.a0 + r.a2) if history.events[i] & PULSE else 0.0
            out.level[i, j] += level + pulse
            out.slope[i, j] = slope - pulse * own.rate
    dof = max(series.noise.dof - m + n_taken - (setting.width < LEVELS) - len(series.prior), 1.0)
    for field in range(len(p)):
        out.last[field] = p[field]
    return squares / (first * dof)
