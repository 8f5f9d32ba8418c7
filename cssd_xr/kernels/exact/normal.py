"""Solving small normal equations. Kernels cannot call LAPACK."""

from ..compiler.arrays import Floats
from ..compiler.jit import kernel


@kernel
def solve_normal(normal: Floats, k: int) -> None:
    """Rows up to k hold a positive definite matrix. Each further row becomes its solution."""
    for a in range(k):
        for row in range(a + 1, len(normal)):
            factor = normal[row, a] / normal[a, a]
            for b in range(a + 1, k):
                normal[row, b] -= factor * normal[a, b]
    for row in range(k, len(normal)):
        for a in range(k - 1, -1, -1):
            for b in range(a + 1, k):
                normal[row, a] -= normal[a, b] * normal[row, b]
            normal[row, a] /= normal[a, a]
