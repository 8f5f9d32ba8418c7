"""Noticing that a method of Numba which we replace has gone. Ours would then never be called."""

from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def overriding(*names: str) -> Any:
    """Raise AttributeError on import, unless the base class has all of these."""

    def check(subclass: Class) -> Class:
        for name in names:
            getattr(subclass.__base__, name)
        return subclass

    return check
