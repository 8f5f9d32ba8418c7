"""The posterior variance of a trend at its sites, for the band in a plot."""

from .compiler.arrays import Floats, Integers
from .compiler.jit import entry
from .exact.kalman import fresh, observe, predict, step_of


@entry
def trend_variances(
    x: Floats, r: Floats, segment: Integers, q: float, flat: bool, ahead: Floats, out: Floats
) -> None:
    """For ascending sites of variance r. `ahead` (M, 4) is scratch.

    What a filter knows after each site joins what a second one knows from the sites beyond it.
    """
    m, now = len(x), fresh(r[0], flat)
    for i in range(m):
        if i and segment[i] == segment[i - 1]:
            now = observe(now, step_of(x[i] - x[i - 1], q, r[i]))[0]
        else:
            now = fresh(r[i], flat)
        for field in range(len(now)):
            ahead[i, field] = now[field]
    for i in range(m - 1, -1, -1):
        a, b, c, d = ahead[i, 0], ahead[i, 1], ahead[i, 2], ahead[i, 3]
        if i + 1 < m and segment[i] == segment[i + 1]:
            step = step_of(x[i + 1] - x[i], q, r[i])
            rest, now = predict(now, step), observe(now, step)[0]
            joint = d + rest.d + a * rest.c + rest.a * c + 2.0 * b * rest.b
            out[i] = a * rest.a / (a + rest.a) if flat else (a * rest.d + rest.a * d) / joint
        else:
            now, out[i] = fresh(r[i], flat), a
