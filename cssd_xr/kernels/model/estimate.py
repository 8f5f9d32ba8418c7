"""The model's reading of one series: its setting, its jumps, its noise and its states."""

from typing import NamedTuple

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


@kernel
def conclude(
    series: Series, terms: Terms, setting: Setting, penalty: float, least: float, memory: Memory
) -> Reading:
    """Keep the jumps that stand at the penalty, if the errors are inflated by `least` or more."""
    history, table, trace = history_of(memory, len(series.x)), memory.table, memory.trace
    pull, strength, window, offset, kind, errors, information, scratch = memory.evidence
    pull = pull[: len(series.x)]
    evidence = Evidence(pull, strength, window, offset, kind, errors, information, scratch)
    inflation = select(table, series, terms, setting, history, penalty, least, trace, evidence)
    smooth_states(history, trace, pull)
    return Reading(series, setting, history, evidence, inflation)
