"""The scale on which each family is fitted, and curves on that scale."""

from typing import Any

import numpy as np

from ..kernels.compiler.arrays import Floats
from .curves import Curves
from .season import with_season

OFFSETS = {"lognormal": 0.0, "poisson": 1.0}
"""These families are fitted as ln(y + offset), and the others as they are."""


@np.errstate(all="ignore")
def link(family: str, y: Any) -> Any:
    return np.log(y + OFFSETS[family]) if family in OFFSETS else y


@np.errstate(all="ignore")
def unlink(family: str, values: Any) -> Any:
    """In the units of y, and within the range of the family."""
    if family in OFFSETS:
        return (np.exp(values) - OFFSETS[family]).clip(min=0)
    return values.clip(0, 1) if family == "binomial" else values


def link_part(family: str, fitted: Floats, part: Floats) -> Floats:
    """What a season or an effect adds to the trend, on the family's scale."""
    return link(family, fitted + part) - link(family, fitted) if family in OFFSETS else part


@np.errstate(all="ignore")
def link_curves(family: str, curves: Curves) -> Curves:
    if family not in OFFSETS:
        return curves
    fitted, season = curves.fitted, curves.season
    return curves._replace(
        fitted=link(family, fitted),
        slope=curves.slope / (fitted + OFFSETS[family]),
        season=None if season is None else link_part(family, fitted, season),
    )


def evaluate(family: str, curves: Curves, targets: Floats, nu: int) -> Floats:
    """As `with_season`, for curves in the units of y."""
    if nu == 0:
        return unlink(family, with_season(link_curves(family, curves), targets, 0))
    if family in OFFSETS and curves.season is not None:
        raise ValueError(
            f"With family={family!r} the cycle is a proportion of the trend, and has no derivative "
            "of its own. Leave out season=True or nu."
        )
    return with_season(curves, targets, nu)
