"""Marks for what the package should do, and does not yet."""

import pytest


def falls_short(reason):
    """The test must fail on an assertion. Once it passes, the mark has to go."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def cases(values, shortfalls):
    """Parameters, of which those in `shortfalls` fall short for the reason that it gives."""
    assert set(shortfalls) <= set(values)
    return [
        pytest.param(each, marks=[falls_short(shortfalls[each])] if each in shortfalls else [])
        for each in values
    ]
