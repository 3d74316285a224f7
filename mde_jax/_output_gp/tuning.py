"""Tune the kernels of a `GroupedGP` by marginal likelihood, sharing strength between groups."""

from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._algebra import quick_jit, warp
from .._statistics import among, leave_one_out, minimise
from .grouped import amplitude

_DIRECTIONS = 3
_STEPS = 60
_MOST_RUNS, _ROUND = 96, 16
_ROUNDING = 1.5 * np.finfo(np.float32).eps
_LEAST_NUGGET = 1e-8
# Normal priors on the logarithms: (centre, spread of the common value, spread of a group's own).
_PRIORS = {"rates": (-1.9, 0.7, 0.65), "slopes": (-2.4, 0.7, 0.65), "nugget": (-4.5, 1.4, 1.3)}
_WARPING_SPREAD, _TOWARDS_LOGARITHM = 0.33, 0.6
_DIRECTION_SPREAD, _OWN_DIRECTION_SPREAD, _AMPLITUDE_SPREAD = 0.2, 0.1, 0.15
_CURVED = 0.8  # the say of a group's curvature in its subspace; the rest goes to its slopes
_ONE_AT_A_TIME = Lock()  # it factorises; see `on_all_cores`


class KernelOptions(NamedTuple):
    """What a kernel has beyond its length scales.

    Attributes:
        rank: of the directions that all groups share.
        nonstationary: its amplitude varies, and each group turns the directions its way.
        active_subspace: each group starts from the directions in which a plain fit curves.
    """

    rank: int = 1
    nonstationary: bool = False
    active_subspace: bool = False


class Kernels(NamedTuple):
    warped: Float[np.ndarray, "n d"]
    warping: Float[np.ndarray, " d"]
    directions: Float[np.ndarray, "G d rank"]
    place: Float[np.ndarray, "G n D"]
    rates: Float[np.ndarray, "G D"]  # 1 / (2 length scale^2)
    slopes: Float[np.ndarray, "G d"]
    product: Float[np.ndarray, ""]
    amplitude_slopes: Float[np.ndarray, "G d"]
    sizes: Float[np.ndarray, "G n"]  # the amplitude at each run
    nugget: Float[np.ndarray, " G"]
    apart: Float[np.ndarray, "G n n"]  # r^2 / 2
    linear: Float[np.ndarray, "G n n"]

    def gram(self) -> Float[np.ndarray, "G n n"]:
        near = (1 + self.product * self.linear) / (1 + self.apart)
        near += self.nugget[:, None, None] * np.eye(len(self.warped))[None]
        return 1 + self.linear + self.sizes[:, :, None] * self.sizes[:, None] * near


class Samples(NamedTuple):
    """A few columns of each group. `counts` says how many independent values each stands for."""

    values: Float[np.ndarray, "G n T"]
    counts: Float[np.ndarray, "G T"]
    present: Bool[np.ndarray, "G n"]
    importance: Float[np.ndarray, " G"]


def _kernels(xp: Any, free: dict, unit: Any, options: Any, subspace: Any) -> Kernels:
    """`xp` is JAX's NumPy while tuning, and NumPy itself after, which needs no compiling."""
    own = {name: xp.exp(2 * (free[name][0][None] + free[name][1])) for name in _PRIORS}
    amount = 0.95 * xp.tanh(free["warping"])
    shared = free["directions"] * (xp.arange(_DIRECTIONS) < options.rank)[None]
    directions = (
        shared[None] + subspace + options.nonstationary * _OWN_DIRECTION_SPREAD * free["turns"]
    )
    amplitude_slopes = (
        options.nonstationary
        * _AMPLITUDE_SPREAD
        * (free["amplitude_slopes"][0][None] + free["amplitude_slopes"][1])
    )
    warped = warp(unit, amount[None])
    each = xp.broadcast_to(warped[None], (len(subspace), *warped.shape))
    place, rates = xp.concatenate([each, each @ directions], axis=2), own["rates"] / 2
    weighted = place * rates[:, None]
    squares = xp.sum(weighted * place, axis=2)
    return Kernels(
        *(warped, amount, directions, place, rates, own["slopes"], xp.exp(2 * free["product"])),
        amplitude_slopes=amplitude_slopes,
        sizes=amplitude(xp, amplitude_slopes @ warped.T),
        nugget=own["nugget"] + _LEAST_NUGGET,
        apart=squares[:, :, None] + squares[:, None] - 2 * weighted @ place.mT,
        linear=xp.tensordot(each * own["slopes"][:, None], warped.T, 1),
    )


def _misfit(gram: Any, values: Array, counts: Array, present: Array) -> Float[Array, ""]:
    """Minus the log-likelihood, with each column's scale at its best.

    The slope with respect to `gram` has a closed form, at a third of the cost of autodiff.
    """
    both, identity = jnp.outer(present, present), jnp.eye(len(gram))
    fixed = jax.lax.stop_gradient(gram)
    root = jnp.linalg.cholesky(jnp.where(both, fixed, identity))
    whiten = solve_triangular(root, identity, lower=True)
    inverse, values = whiten.T @ whiten, values * present[:, None]
    solved = inverse @ values
    degrees = jnp.maximum(present.sum() - 1, 1)
    squares = jnp.sum(solved * values, axis=0) + 1e-100
    value = counts.sum() * jnp.log(jnp.diag(root)).sum() + degrees / 2 * counts @ jnp.log(squares)
    slope = counts.sum() * inverse - degrees * (solved * (counts / squares)[None]) @ solved.T
    return value + jnp.sum(slope * both * (gram - fixed)) / 2


@partial(quick_jit, level=None)
def _tune(
    unit: Float[Array, "n d"], samples: Any, options: Any, lean: Array, subspace: Array
) -> dict:
    count, groups = unit.shape[1], len(samples.values)
    sizes = {"rates": (count + _DIRECTIONS,), "slopes": (count,), "nugget": ()}
    centres = {name: jnp.full(sizes[name], _PRIORS[name][0]) for name in _PRIORS}
    centres["rates"] = centres["rates"].at[count:].set(0.0)
    start: dict = {name: (centres[name], jnp.zeros((groups, *sizes[name]))) for name in _PRIORS}
    start["warping"], start["product"] = jnp.arctanh(_TOWARDS_LOGARITHM * lean), jnp.zeros(())
    start["amplitude_slopes"], start["turns"] = (
        (jnp.zeros(count), jnp.zeros((groups, count))),
        0 * subspace,
    )
    # Zero is a stationary point of the directions, so they start just off it.
    seeds = jnp.cos(jnp.arange(count * _DIRECTIONS) ** 2.0)
    start["directions"] = 0.03 * seeds.reshape(count, _DIRECTIONS)

    def loss(free: dict) -> Float[Array, ""]:
        gram = _kernels(jnp, free, unit, options, subspace).gram()
        total = samples.importance @ jax.vmap(_misfit)(gram, *samples[:3])
        common = [(free[name][0] - centres[name]) / _PRIORS[name][1] for name in _PRIORS]
        common += [
            (free["warping"] - start["warping"]) / _WARPING_SPREAD,
            free["product"],
            free["amplitude_slopes"][0],
        ]
        common += [free["directions"] / _DIRECTION_SPREAD]
        own = [free[name][1] / _PRIORS[name][2] for name in _PRIORS]
        own = jnp.hstack(
            [x.reshape(groups, -1) for x in (*own, free["amplitude_slopes"][1], free["turns"])]
        )
        squares = sum(jnp.sum(x**2) for x in common) + samples.importance @ jnp.sum(own**2, axis=1)
        return total + squares / 2

    return minimise(loss, start, 0.2, _STEPS)


def some_runs(count: int) -> np.ndarray:
    """Those to tune on: more would cost their cube, and tell little more."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_RUNS])


def tune_kernels(
    unit: Float[np.ndarray, "n d"],
    samples: Samples,
    options: KernelOptions,
    lean: np.ndarray | None,
) -> Kernels:
    """`lean` is the warping that would give each coordinate its logarithm."""
    rows = some_runs(len(unit))
    # Absent runs fill up to a round number, so that a few more runs compile nothing anew.
    filled = np.resize(rows, len(rows) + -len(rows) % _ROUND)
    present = samples.present[:, filled] & (np.arange(len(filled)) < len(rows))
    weight = samples.importance + 1e-3 * samples.importance.mean() + 1e-300
    some = Samples(samples.values[:, filled], samples.counts, present, weight / weight.mean())
    lean = 0 * unit[0] if lean is None else lean
    subspace = np.zeros((len(weight), unit.shape[1], _DIRECTIONS))

    def tuned(options: KernelOptions, where: np.ndarray) -> Kernels:
        with _ONE_AT_A_TIME:
            free = jax.device_get(_tune(unit[filled], some, options, lean, subspace))
        return _kernels(np, free, where, options, subspace)

    if options.active_subspace:
        subspace = _active_subspace(tuned(KernelOptions(0), unit[filled]), some)
    return _fit_for_float32(tuned(options, unit), samples)


def _active_subspace(plain: Kernels, samples: Samples) -> Float[np.ndarray, "G d rank"]:
    """The directions along which each group's slopes differ most between runs."""
    warped, present, count = plain.warped, samples.present, len(plain.warping)
    solved = np.linalg.solve(among(present, plain.gram()), samples.values * present[..., None])
    near, pulled = 1 / (1 + plain.apart), warped * plain.rates[:, None, :count]

    def summed(factor: np.ndarray) -> Float[np.ndarray, "G n T n"]:
        return factor[:, :, None] * (solved * (samples.counts > 0)[:, None]).mT[:, None]

    # The gradient of each column's fit at each run, (G, n, T, d).
    turning = summed(-2 * (1 + plain.product * plain.linear) * near**2)
    slopes = turning.sum(axis=3, keepdims=True) * pulled[:, :, None] - turning @ pulled[:, None]
    slopes += summed(1 + plain.product * near) @ (warped * plain.slopes[:, None])[:, None]
    shares = (present / np.maximum(present.sum(axis=1, keepdims=True), 1))[..., None, None]

    def spread(slopes: np.ndarray) -> np.ndarray:
        flat = (slopes * np.sqrt(shares)).reshape(len(slopes), -1, count)
        return flat.mT @ flat / (np.sum(flat**2, axis=(1, 2))[:, None, None] + 1e-300)

    curved = spread(slopes - np.sum(shares * slopes, axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(_CURVED * curved + (1 - _CURVED) * spread(slopes))
    values = np.sqrt(np.maximum(values, 0))
    sized = vectors * np.sqrt(values / (values.sum(axis=1, keepdims=True) + 1e-300))[:, None]
    return np.pad(sized[..., ::-1], [(0, 0), (0, 0), (0, _DIRECTIONS)])[..., :_DIRECTIONS]


def _fit_for_float32(kernels: Kernels, samples: Samples) -> Kernels:
    """Raise the nuggets until rounding in float32 is small beside the error of a run left out."""
    values, apart = samples.values * samples.present[..., None], kernels.apart
    rest = apart * (apart + kernels.product * abs(kernels.linear)) / (1 + apart)
    sizes = np.mean((kernels.sizes[..., None] * rest) ** 2, axis=1) * kernels.sizes**2
    while len(kernels.warped) <= 4 * _MOST_RUNS or kernels.nugget.min() < 1e-5:
        gram = among(samples.present, kernels.gram())
        solved = np.linalg.solve(gram, values)
        left_out = np.mean((leave_one_out(gram) @ values) ** 2)
        rounding = _ROUNDING**2 * np.mean(np.einsum("gn,gnt->gt", sizes, solved**2))
        if rounding <= max(0.05**2 * left_out, 5e-6**2 * np.mean(values**2)):
            break
        kernels = kernels._replace(nugget=np.maximum(kernels.nugget, 4 * kernels.nugget.min()))
    return kernels
