"""Tune a mixture's kernels by expectation-maximisation, on a sample of a field's values.

A kernel's likelihood sees its values only through their scatter between the runs. So tuning takes
the same time however large the field is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float
from scipy.special import softmax

from .._algebra import quick_jit
from .._statistics import minimise
from .mixture import FieldKernel

Values = Float[np.ndarray, "n V"]

_ROUNDS, _STEPS, _RATE = 6, 16, 0.12
_PENALTY = 0.005  # holds in place what the runs do not determine
_TEMPERING = 0.25  # kernels that share values fit the runs' accidents less
_DIRECTIONS = 2


@quick_jit
def gram_of(kernel: FieldKernel, unit: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return kernel.gram(unit)


def _improved(kernel: FieldKernel, usual: FieldKernel, unit: Array, scatter: Array) -> FieldKernel:
    def loss(kernel: FieldKernel) -> Array:
        root = jnp.linalg.cholesky(kernel.gram(unit))
        misfit = jnp.trace(cho_solve((root, True), scatter))
        gaps = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), kernel, usual))
        return (
            len(unit) * jnp.log(misfit) / 2 + jnp.log(jnp.diag(root)).sum() + _PENALTY * sum(gaps)
        )

    return minimise(loss, kernel, _RATE, _STEPS)


_improve = quick_jit(_improved, level=2)


def usual_kernel(warping: Float[np.ndarray, " d"]) -> FieldKernel:
    zeros = np.zeros(len(warping))
    scales = zeros - np.log(len(warping)) / 2
    parts = {
        "warping": warping / 2,
        **dict.fromkeys(("smooth", "rough", "slopes"), scales),
        "directions": np.zeros((len(warping), _DIRECTIONS)),
        "amplitude": zeros,
        **dict.fromkeys(("roughness", "product"), np.array(-1.0)),
        "nugget": np.array(-7.0),
    }
    return FieldKernel(**jax.device_put(parts))


def _turned(kernel: FieldKernel, random: np.random.Generator) -> FieldKernel:
    """With new directions, since those at zero have no gradient."""
    shape = kernel.directions.shape
    directions = jax.device_put(random.normal(0, 0.25 / np.sqrt(shape[0]), shape))
    return FieldKernel(**vars(kernel) | {"directions": directions})


def whitening(grams: Float[np.ndarray, "K n n"]) -> Float[np.ndarray, "K n n"]:
    return np.linalg.inv(np.linalg.cholesky(grams))


def evidence(
    whiten: Float[np.ndarray, "K n n"], values: Values
) -> tuple[Float[np.ndarray, "K V"], Float[np.ndarray, "K V"]]:
    """Under each kernel, each value's log-likelihood at its best variance, and that variance."""
    white = (np.concatenate(whiten) @ values).reshape(len(whiten), *values.shape)
    variance = np.einsum("knv,knv->kv", white, white) / len(values) + 1e-12
    volumes = np.log(np.diagonal(whiten, 0, 1, 2)).sum(axis=1, keepdims=True)
    return volumes - len(values) * np.log(variance) / 2, variance


def _evidence(kernel: FieldKernel, unit: np.ndarray, values: Values) -> list[np.ndarray]:
    return [x[0] for x in evidence(whitening(np.array([gram_of(kernel, unit)])), values)]


def common_kernel(usual: FieldKernel, unit: np.ndarray, values: Values) -> FieldKernel:
    """The one kernel that suits `values` best."""
    kernel = _turned(usual, np.random.default_rng(0))
    for _ in range(2):
        scatter = values / _evidence(kernel, unit, values)[1] @ values.T
        kernel = _improve(kernel, usual, unit, scatter)
    return kernel


def specialised(
    common: FieldKernel, usual: FieldKernel, unit: np.ndarray, values: Values, count: int
) -> list[FieldKernel]:
    """`count` kernels, which begin by dividing the values from the smoothest to the roughest."""
    random, variance = np.random.default_rng(0), _evidence(common, unit, values)[1]
    ranks = np.argsort(np.argsort(variance))
    weights = (np.eye(count)[:, ranks * count // len(ranks)] + 1e-12) / variance
    kernels = [_turned(common, random) for _ in range(count)]
    for _ in range(_ROUNDS):
        kernels = [
            _improve(kernel, usual, unit, values * each @ values.T)
            for kernel, each in zip(kernels, weights, strict=True)
        ]
        found = np.array([_evidence(kernel, unit, values) for kernel in kernels])
        weights = (softmax(_TEMPERING * found[:, 0], axis=0) + 1e-12) / found[:, 1]
    return kernels
