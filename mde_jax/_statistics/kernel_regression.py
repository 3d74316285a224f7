"""Kernel regression from a Gram matrix: with gaps, left out in turn, or on a basis."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cho_factor, cho_solve


def among(
    present: Bool[np.ndarray, "*batch n"], gram: Float[np.ndarray, "*batch n n"]
) -> Float[np.ndarray, "*batch n n"]:
    """`gram`, with the absent points cut off from the others."""
    both = present[..., :, None] & present[..., None, :]
    return np.where(both, gram, np.eye(present.shape[-1]))


def dual_weights(
    gram: Float[np.ndarray, "n n"], values: Float[np.ndarray, "n T"], known: Bool[np.ndarray, "n T"]
) -> Float[np.ndarray, "n T"]:
    """gram^-1 values, each column over the points at which it is `known`, and zero elsewhere."""
    weights = np.zeros_like(values)
    patterns: dict[bytes, list[int]] = {}
    for column, points in enumerate(known.T):
        patterns.setdefault(points.tobytes(), []).append(column)
    for columns in patterns.values():
        points = np.flatnonzero(known[:, columns[0]])
        if len(points):
            block = np.ix_(points, np.array(columns))
            weights[block] = ridge_weights(gram[np.ix_(points, points)], values[block], 0.0)
    return weights


def ridge_weights(
    gram: Float[np.ndarray, "n n"], values: Float[np.ndarray, "n ..."], ridge: float
) -> Float[np.ndarray, "n ..."]:
    """(gram + ridge I)^-1 values. On a basis B, `gram` is B'B and `values` is B'y."""
    return cho_solve(cho_factor(gram + ridge * np.eye(len(gram))), values)


def leave_one_out(gram: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n n"]:
    """The matrix that turns values into their residuals, each predicted from the other points."""
    inverse = np.linalg.inv(gram)
    return inverse / np.diagonal(inverse, 0, -2, -1)[..., None]
