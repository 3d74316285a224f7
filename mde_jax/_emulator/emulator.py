"""The object that users hold."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base import MAX_COVARIANCE_SIDE, require_at_most
from .._fields import selected, unselected
from .._interface import Predictor, State, part_of
from .._mechanistic import ExactPosterior, Mechanistic, PriorMean
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .._support import Support
from . import query
from .batch import run_batch
from .compiled import compiled, is_traced
from .precision import converted
from .query import (
    checked_params,
    checked_row,
    require_any_length,
    require_forcing,
    warn_of_extrapolation,
    warn_of_length,
    warn_unless_supported,
)
from .selecting import selected_runs
from .summary import summarise


class HeldOut(eqx.Module):
    """Each run as predicted without it."""

    mean: Float[np.ndarray, "n N p"]
    std: Float[np.ndarray, "n N p"]


@dataclasses.dataclass(eq=False, frozen=True)
class Original:
    """A float32 emulator's predictor in float64, kept out of its leaves, for saving."""

    predictor: Predictor


class Emulator(eqx.Module):
    """A simulator's stand-in, made by `fit`, `condition` or `load`.

    It is a pytree, and its methods are pure functions of one parameter set, in the order of
    `runs.param_names`. So `jit`, `vmap`, `grad`, `jvp` and `hessian` all apply.

    Attributes:
        runs: the runs that it was made from.

    Example:
        >>> jax.vmap(emulator)(runs.params).shape
        (12, 30)
    """

    runs: Runs
    _predictor: Predictor
    _held_out: HeldOut | None = None
    _choices: tuple[str, ...] = eqx.field(default=(), static=True)
    _quick: bool = eqx.field(default=False, static=True)  # as it was fitted, for a refit
    _original: Original | None = eqx.field(default=None, static=True)
    _known_support: Support | None = None  # from the runs, if it is not given

    def __post_init__(self) -> None:
        if self._known_support is None:
            object.__setattr__(self, "_known_support", Support.of(self.runs))

    @property
    def _support(self) -> Support:
        assert self._known_support is not None
        return self._known_support

    def _query(self, params: Any, forcing: Any, call: str) -> tuple[Array, Array | None]:
        params = checked_params(self.runs, self._predictor, params)
        forcing = query.checked_forcing(self.runs, self._predictor, forcing)
        warn_unless_supported(self.runs, self._support, params)
        if forcing is not None and not is_traced(params):
            warn_of_extrapolation(self.runs, self._predictor, forcing)
            warn_of_length(self.runs, self._predictor, forcing, call)
        return params, forcing

    def __call__(self, params: ArrayLike, forcing: ArrayLike | None = None) -> Float[Array, "N *p"]:
        """Emulate one run.

        Args:
            params: one parameter set, `(d,)`, or a dict by name.
            forcing: `(N, k)`, with any number of rows. By default the one that the runs share.

        Returns:
            The mean, shaped like one run's outputs: `(N,)`, or `(N, p)`.

        Example:
            >>> emulator(theta).shape
            (30,)
            >>> jax.grad(lambda params: emulator(params).max())(theta).shape
            (2,)
        """
        run = compiled(self._predictor)
        is_plain = forcing is None and not any(self.runs.levels)
        mean = run.directly(params) if is_plain else None
        if mean is None:
            return _sound(run("mean", *self._query(params, forcing, "mean")))
        warn_unless_supported(self.runs, self._support, params)
        return mean

    def supports(self, params: ArrayLike) -> Float[Array, ""]:
        """Say whether the runs cover a parameter set.

        Args:
            params: one parameter set, `(d,)`, or a dict by name.

        Returns:
            A number from 0 to 1. It is near 1 among the runs. It falls to 0 outside their bounds,
            off a linear rule that they all obey, and where the simulator failed. Below 0.5, a
            plain call warns.

        Example:
            >>> float(emulator.supports(theta)), float(emulator.supports(10 * theta))
            (1.0, 0.0)
        """
        params = jnp.asarray(checked_params(self.runs, self._predictor, params))
        return jax.lax.stop_gradient(self._support)(params, jnp).astype(params.dtype)

    def predict(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> tuple[Float[Array, "N *p"], Float[Array, "N *p"]]:
        """Emulate one run, with the error to expect at each step.

        Args:
            params: one parameter set, `(d,)`, or a dict by name.
            forcing: `(N, k)`, with any number of rows. By default the one that the runs share.

        Returns:
            The mean and the predictive standard deviation, each shaped like one run's outputs.

        Example:
            >>> mean, std = emulator.predict(theta)
            >>> upper = mean + 1.645 * std  # the upper end of a 90% interval
            >>> upper.shape
            (30,)
        """
        run, given = compiled(self._predictor), self._query(params, forcing, "predict")
        return _sound(run("predict", *given, run.tables(self._predictor, given)))

    def sample(
        self,
        key: PRNGKeyArray,
        params: ArrayLike,
        forcing: ArrayLike | None = None,
    ) -> Float[Array, "N *p"]:
        """Draw a series that the simulator might give, with errors that are correlated in time.

        Args:
            key: a JAX random key. For several draws, `vmap` over keys.
            params: one parameter set, `(d,)`, or a dict by name.
            forcing: `(N, k)`, with any number of rows. By default the one that the runs share.

        Returns:
            One draw, shaped like one run's outputs.

        Example:
            >>> emulator.sample(jax.random.key(0), theta).shape
            (30,)
        """
        run, given = compiled(self._predictor), self._query(params, forcing, "sample")
        is_exact = isinstance(unselected(self._predictor.uncertainty), ExactPosterior)
        tables = None if is_exact else run.tables(self._predictor, (given, key))
        return run("sample", *given, tables, key)

    def covariance(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """The covariance of the emulator's error between all values of one run.

        Args:
            params: one parameter set, `(d,)`, or a dict by name.
            forcing: `(N, k)`, with any number of rows. By default the one that the runs share.

        Returns:
            An array `(N, N)`, or `(N, p, N, p)` for several outputs.

        Example:
            >>> emulator.covariance(theta).shape
            (30, 30)
        """
        params, rows = self._query(params, forcing, "covariance")
        shape = (len(self.runs.times if rows is None else rows), *self.runs.outputs.shape[2:])
        require_at_most(
            math.prod(shape), MAX_COVARIANCE_SIDE, "values in a covariance", "Use `sample` instead."
        )
        return compiled(self._predictor)("covariance", params, rows).reshape(shape * 2)

    def start(self, params: ArrayLike, forcing: ArrayLike | None = None) -> PyTree:
        """Begin a run that goes on by `step`.

        Args:
            params: one parameter set, `(d,)`.
            forcing: serves only to spin up, where the runs did. Its first rows then set the
                initial stores, as in a call with all of it. Without it, the first step's row does.

        Returns:
            The state before the first step: a pytree whose shapes never change.

        Example:
            >>> state = emulator.start(theta)
            >>> state, flow = emulator.step(state, theta, rain[0])
        """
        require_forcing(self.runs)
        require_any_length(self.runs, self._predictor)
        rows = (
            None if forcing is None else query.checked_forcing(self.runs, self._predictor, forcing)
        )
        return compiled(self._predictor)(
            "start", checked_params(self.runs, self._predictor, params), rows
        )

    def step(
        self, state: PyTree, params: ArrayLike, row: ArrayLike
    ) -> tuple[PyTree, Float[Array, "*p"]]:
        """Take one step. Under `lax.scan` this gives what a call does.

        Args:
            state: from `start`, or from the step before.
            params: those given to `start`.
            row: the forcing over this step, `(k,)`.

        Returns:
            The next state, and the outputs at the end of the step: a number, or `(p,)`.

        Example:
            >>> def advance(state, row):
            ...     return emulator.step(state, theta, row)
            >>> _, flows = jax.lax.scan(advance, emulator.start(theta), rain)
            >>> bool(jnp.allclose(flows, emulator(theta, rain)))
            True
        """
        if not isinstance(state, State):
            raise TypeError("Call step(state, params, row), with the state from `start` or `step`.")
        given = (
            checked_params(self.runs, self._predictor, params),
            checked_row(self.runs, self._predictor, row),
        )
        state, outputs = compiled(self._predictor)("step", state, *given)
        return state, _sound(outputs)

    def select(self, outputs: str | Sequence[str]) -> "Emulator":
        """Keep only some outputs. They have the same means and intervals as before.

        A field drops all that the others needed. Other emulators still compute the states that
        their outputs share.

        Args:
            outputs: their names, in the order wanted. One name that is not in a list gives series
                without an axis of outputs.

        Returns:
            An emulator of these outputs alone.

        Example:
            >>> emulator.select(["output1"])(theta).shape
            (30, 1)
        """
        runs, rows, columns = selected_runs(self.runs, outputs)
        is_flat, held_out, original = isinstance(outputs, str), self._held_out, self._original
        if held_out is not None:
            held_out = HeldOut(held_out.mean[..., columns][rows], held_out.std[..., columns][rows])
        if original is not None:
            with jax.enable_x64(True):
                original = Original(selected(original.predictor, columns, is_flat))
        predictor = selected(self._predictor, columns, is_flat)
        return dataclasses.replace(
            self, runs=runs, _predictor=predictor, _held_out=held_out, _original=original
        )

    def summary(self) -> str:
        """Describe the emulator for a modeller.

        Returns:
            Text that gives the error to expect, where the emulator holds, what to do if that is
            not good enough, which parameters matter when, and the method that was chosen.

        Example:
            >>> emulator.summary().splitlines()[0]
            'Emulator(12 runs, 2 parameters, 30 steps)'
        """
        held_out = None if self._held_out is None else self._held_out.mean
        text = summarise(
            self.runs, self._predictor, self._support, held_out, self._choices, self._quick
        )
        return f"{self!r}\n{text}"

    def astype(self, dtype: Any) -> "Emulator":
        """Convert to float32, unless rounding would add a tenth to the emulator's own error.

        Args:
            dtype: `"float32"`, or the emulator's present type.

        Returns:
            An emulator that computes in `dtype`.

        Example:
            >>> emulator.astype(emulator(theta).dtype) is emulator
            True
        """
        predictor = converted(self.runs, self._predictor, dtype)
        return (
            self
            if predictor is self._predictor
            else dataclasses.replace(self, _predictor=predictor)
        )

    @property
    def prior(self) -> AbstractPrior | None:
        """The prior that was given, with its constants as tuned."""
        system = part_of(self._predictor.method, PriorMean)
        return None if system is None else system.prior

    @property
    def coupling(self) -> Coupling | None:
        """The coupling through the prior's states, as tuned."""
        method = part_of(self._predictor.method, Mechanistic)
        return None if method is None else method.conditioning.noise.coupling

    @property
    def log_likelihood(self) -> Float[Array, ""] | None:
        """Of the runs under the prior and that coupling."""
        method = part_of(self._predictor.method, Mechanistic)
        return None if method is None else method.conditioning.log_likelihood

    def __repr__(self) -> str:
        sizes = (len(self.runs), len(self.runs.param_names), len(self.runs.times))
        return "Emulator({} runs, {} parameters, {} steps)".format(*sizes)


def _sound(result: Any) -> Any:
    if not is_traced(result) and not all(
        np.isfinite(np.asarray(part)).all() for part in jax.tree.leaves(result)
    ):
        raise FloatingPointError(
            "The emulator is not finite at these `params` and `forcing`: its prior is unstable "
            "or undefined there. Stay near the design's bounds."
        )
    return result


def emulate(
    emulator: Emulator,
    params: ArrayLike,
    forcing: ArrayLike | None = None,
    *,
    reduce: Callable[..., PyTree] | None = None,
    std: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Any:
    """Emulate many parameter sets, in chunks and on all cores.

    Args:
        emulator: from `fit`, `condition` or `load`.
        params: `(count, d)`, a set in each row.
        forcing: `(N, k)` for all rows, or `(count, N, k)`; by default the design's.
        reduce: a JAX function of one run's outputs. Only what it returns, any pytree of
            arrays, is kept.
        std: return `(mean, std)`; `reduce` then takes both.
        chunk_size: rows a call. The last chunk is padded, so nothing is compiled twice.
        devices: split each chunk over these, such as `jax.devices()`. With several hosts,
            each makes the same call and gets the whole result.
        progress: show progress on standard error.

    Returns:
        NumPy arrays with a row for each set: the means `(count, N[, p])`, the means and standard
        deviations, or what `reduce` returns.

    Example:
        >>> sets = mde.design(runs.bounds, 100)
        >>> mde.emulate(emulator, sets, reduce=jnp.max).shape
        (100,)
    """
    options = {"reduce": reduce, "chunk_size": chunk_size, "devices": devices, "notices": True}
    return run_batch(
        emulator.runs, emulator._predictor, params, forcing, std=std, progress=progress, **options
    )
