"""Stacking: weights for an average of predictors, from their errors on held-out runs."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

_RESAMPLES = 64


def stacking_weights(
    errors: Float[np.ndarray, "members n ..."], evenness: float = 0.01
) -> Float[np.ndarray, " members"]:
    """The mean of the best weights over resamples of the runs, which hedges against their luck.

    `evenness` is a ridge, in units of the best member's squared error.
    """
    count, runs = errors.shape[:2]
    flat = np.nan_to_num(errors.reshape(count, runs, -1))
    products = np.einsum("ant,bnt->nab", flat, flat)
    # A run counts by its error, not by its square, so that one run does not decide.
    products /= np.sqrt(np.trace(products, axis1=1, axis2=2))[:, None, None] + 1e-300
    total = np.zeros(count)
    for draw in np.random.default_rng(0).exponential(size=(_RESAMPLES, runs)):
        gram = np.einsum("n,nab->ab", draw, products)
        gram = gram / (np.diag(gram).min() + 1e-300) + evenness * np.eye(count)
        root = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram)))
        # Scaled to sum to one, this is the least error on the simplex.
        weights = nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
        total += weights / weights.sum()
    return total / _RESAMPLES
