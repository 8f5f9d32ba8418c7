"""The model's reading of one series: its setting, its jumps, its noise and its states."""

from typing import NamedTuple

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from .bursts import tidy
from .selection import select
from .settings import choose_setting
from .smoother import smooth_states
from .state import Evidence, History, Memory, Series, Setting, Terms


class Reading(NamedTuple):
    series: Series
    setting: Setting
    history: History
    evidence: Evidence  # whose `pull` now holds the states
    inflation: float


@inline
def history_of(memory: Memory, m: int) -> History:
    events, skipped, size, noise, count = memory.history
    return History(events[:m], skipped[:m], size[:m], noise[:m], count[:m])


@inline
def find_history(series: Series, terms: Terms, fixed: float, memory: Memory) -> Setting:
    """Choose the setting, for a `fixed` width unless that is NaN, and leave its history."""
    history = history_of(memory, len(series.x))
    setting = choose_setting(series, terms, fixed, history, memory)
    tidy(series, terms, history, memory.trace.shift)
    return setting


@inline
def store_history(setting: Setting, memory: Memory, m: int, out: Floats) -> None:
    """Into (1 + N, 5): the setting, and a row for each site."""
    events, skipped, size, noise, support = memory.history
    for field in range(len(setting)):
        out[0, field] = setting[field]
    for i in range(m):
        row = out[1 + i]
        row[0], row[1], row[2], row[3], row[4] = (
            events[i],
            skipped[i],
            size[i],
            noise[i],
            support[i],
        )


@inline
def load_history(stored: Floats, memory: Memory, m: int) -> Setting:
    events, skipped, size, noise, support = memory.history
    for i in range(m):
        row = stored[1 + i]
        events[i], skipped[i] = int(row[0]), row[1] > 0.0
        size[i], noise[i], support[i] = row[2], row[3], row[4]
    return Setting(stored[0, 0], stored[0, 1], stored[0, 2], stored[0, 3], stored[0, 4])


@kernel
def conclude(
    series: Series, terms: Terms, setting: Setting, penalty: float, least: float, memory: Memory
) -> Reading:
    """Keep the jumps that stand at the penalty, if the errors are inflated by `least` or more."""
    history, table, trace = history_of(memory, len(series.x)), memory.table, memory.trace
    pull, strength, window, offset, kind, unmoved, errors, information, scratch = memory.evidence
    pull = pull[: len(series.x)]
    evidence = Evidence(pull, strength, window, offset, kind, unmoved, errors, information, scratch)
    inflation = select(table, series, terms, setting, history, penalty, least, trace, evidence)
    smooth_states(history, trace, pull)
    return Reading(series, setting, history, evidence, inflation)
