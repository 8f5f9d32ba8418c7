"""What the caller asks of the input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..conventions.products import NAMES, NONE

TABLE_OPTIONS = ("series", "encoding", "delimiter", "decimal", "date_columns")

APPLIED = "cssd_xr_applied"
"""The attribute that lists what a reader has done to the values, beyond what the files declare."""

STAMPS = "cssd_xr_stamps"
"""In the encoding of the sites of rasters: for each scene, its files' names and their stamps."""


def without(mapping: Mapping[Any, Any], *keys: str) -> dict[Any, Any]:
    return {key: value for key, value in mapping.items() if key not in keys}


class Lacking(ValueError):
    """The input lacks what was asked for, such as the column or band `name`."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read`. A reader answers with them in terms of the Dataset that it made."""

    dim: str
    var: Sequence[str] = ()
    x: str | None = None
    extra: Sequence[str] = ()  # variables that are wanted as they are, such as standard deviations
    shared_jumps: bool = False
    nodata: Sequence[float] = ()
    mask: str | None = None
    mask_values: Sequence[Any] = ()
    mask_bits: Sequence[int] = ()
    dates: str | None = None
    series: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    date_columns: Sequence[str] | None = None
    missing_words: Sequence[str] = ()  # those in `nodata`
    bounds: Sequence[float] = ()
    dates_between: Sequence[Any] = ()
    months: Sequence[int] = ()
    index: Sequence[str] = ()  # each as "name=formula"
    product: str | None = None
    align: bool = False  # put a long table's series on one axis, if they share most of their sites
    timed: bool = False  # scenes keep their times of day, so that a later one re-dates none
    by_length: bool = False  # a job will cut those series to their lengths

    def __post_init__(self) -> None:
        if self.mask is None and (self.mask_values or self.mask_bits):
            name = "mask_values" if self.mask_values else "mask_bits"
            raise ValueError(f"{name}= needs mask=. Name the variable, band or column of flags.")
        if self.mask is not None and self.mask in self.var:
            raise ValueError(f"{self.mask!r} is both var= and mask=. Give each one role.")
        if self.bounds and (len(self.bounds) != 4 or not self.bounds[1] <= self.bounds[3]):
            raise ValueError(
                f"bounds={self.bounds} must be four numbers: west, south, east, north."
            )
        if len(self.dates_between) not in (0, 2):
            raise ValueError(
                f"dates_between={self.dates_between} must be a start and an end, of which one may "
                "be empty."
            )
        for month in (month for month in self.months if month not in range(1, 13)):
            raise ValueError(f"months= holds {month!r}. Give their numbers, from 1 to 12.")
        if self.product is not None and self.product.lower() not in (NONE, *NAMES):
            raise ValueError(
                f"product={self.product!r} is unknown. Use {', '.join(NAMES)} or none."
            )
        for bit in self.mask_bits:
            if bit not in range(64):
                raise ValueError(f"mask_bits= holds {bit!r}. Give positions of bits, from 0 to 63.")

    @property
    def ignores_products(self) -> bool:
        return self.product is not None and self.product.lower() == NONE

    @property
    def flags(self) -> list[str]:
        return [] if self.mask is None else [self.mask]

    @property
    def spared(self) -> list[str]:
        """The variables that are named, but not to be fitted."""
        return [self.dim, *([] if self.x is None else [self.x]), *self.extra, *self.flags]

    def refuse(self, *names: str, meant: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name}= applies to {meant}, and this input is none. Leave it out."
                )
