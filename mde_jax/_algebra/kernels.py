"""Pieces of kernels. They take NumPy's arrays while fitting, and JAX's while emulating."""

from typing import Any

import numpy as np

from .products import matmul


def warp(unit: Any, amount: Any) -> Any:
    """Input warping: widen one end of each range and narrow the other, for |amount| < 1."""
    return unit + amount * ((0.5 + unit**2) ** 0.5 - 1)


def rational_quadratic(left: Any, right: Any) -> Any:
    """1 / (1 + r^2) between the rows of `left`, `(a, d)`, and those of `right`, `(b, d)`."""
    multiply = np.matmul if isinstance(left, np.ndarray) else matmul
    squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1)[None]
    return 1 / (1 + squares - 2 * multiply(left, right.T))
