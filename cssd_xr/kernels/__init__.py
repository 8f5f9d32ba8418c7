"""Compiled code. The modules here are the entry points, which gather samples and report results.

They draw on the folders, whose imports run from `monitoring` through `model`, `inference` and
`exact` to `compiler`.
"""

from .compiler import notice  # noqa: F401, as it must listen before any kernel is called
