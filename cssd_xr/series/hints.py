"""The names and remedies of the signs that a series does not suit the model."""

from typing import NamedTuple

from ..kernels.model import hints


class Hint(NamedTuple):
    mask: int
    advice: str


HINTS = {
    "seasonal": Hint(
        hints.SEASONAL,
        'a cycle was not fitted; give its period, beside any other, or period="auto"',
    ),
    "filled": Hint(hints.FILLED, "values look interpolated or held; fit only the real samples"),
    "discrete": Hint(hints.DISCRETE, "mostly one value, or only a few; aggregate, or give delta"),
    "fill_value": Hint(hints.FILL_VALUE, "one value repeats far from all others; set it to NaN"),
    "wrapped": Hint(hints.WRAPPED, "values wrap around, as angles do; use numpy.unwrap first"),
    "few_quiet": Hint(
        32, "too few series are quiet to show what noise is, so each was judged by itself"
    ),
    "common_jump": Hint(
        64, "the shared signal jumps, and was taken out; common=False leaves that in each series"
    ),
}
POOL_HINTS = ("few_quiet", "common_jump")


def names_of(masks: int) -> tuple[str, ...]:
    return tuple(name for name, hint in HINTS.items() if masks & hint.mask)
