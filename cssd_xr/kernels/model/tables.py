"""The tables of a `Bank`, and what their fields hold."""

from ..compiler.arrays import SINGLES, Lanes, Singles
from ..compiler.jit import inline, kernel
from ..compiler.lanes import load, overwrite, pick
from .kalman import Vector
from .state import Bank

WHITE, RED, RATE, ROUGHNESS, WALK, TURNS, PRICE, STEP_RATE, TURN_RATE = range(4, 13)
"""Of `Bank.settings`, after the `Setting`: the `Variances`; 1 if the trend has a slope; the price
of a jump; and the rates at which a step and a turn cease to sway the scores."""
ACTIVE, SQUARES, COUNT, SETTING_ROWS = range(13, 17)
"""1 if the lane may add shocks; the squared innovations of its last filter; and its shocks."""
COST, HOPE, SUM, SETTING, TOTAL_ROWS = 0, 1, 2, 3, 7
"""Of `Bank.totals`: -2 ln of the posterior, and the same as expected of the revised shocks."""
WEIGHT, GAIN_FIELDS = 3, 4
"""After the gains on the state: the precision of the innovation."""
STEP, TURN, FADING, KIND, PAID, ERROR = range(SHOCK_FIELDS := 6)
"""The variances of a shock to the level, the slope and the red noise; its kind and price; and the
variance that is added to an outlier."""
SAVING, HAD, WINDOW, SQUARE, PEAK, INFORMATION, SCORES = *range(ERROR, ERROR + 6), ERROR + 11
"""`Bank.evidence` starts with the best shock for its site. Then come what a jump saves there beyond
any other shock; the present KIND; the information about the jump; the sample's z²; that of a shock
if no later site has more; N; and each r."""


@inline
def get(table: Singles, row: int, field: int) -> Lanes:
    return load(table, row, SINGLES * field)


@inline
def put(table: Singles, row: int, field: int, lanes: Lanes) -> None:
    overwrite(table, row, SINGLES * field, lanes)


@inline
def get_vector(table: Singles, row: int, at: int) -> Vector:
    return Vector(get(table, row, at), get(table, row, at + 1), get(table, row, at + 2))


@inline
def put_vector(table: Singles, row: int, at: int, vector: Vector) -> None:
    for k in range(3):
        put(table, row, at + k, vector[k])


@inline
def setting(bank: Bank, row: int) -> Lanes:
    return get(bank.settings, row, 0)


@kernel
def add_to(bank: Bank, row: int, lanes: Lanes) -> None:
    for lane in range(SINGLES):
        bank.totals[row, lane] += pick(lanes, lane)
