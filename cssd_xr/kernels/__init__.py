"""Compiled code. The modules here are the entry points, which gather samples and report results.

They draw on four rooms, whose imports run one way: `model` → `inference` → `exact` → `compiler`.
"""

from .compiler import notice  # noqa: F401, as it must listen before any kernel is called
