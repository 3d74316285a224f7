"""The object that users hold."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base import MAX_COVARIANCE_SIDE, require_at_most
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from . import query
from .batch import run_batch
from .compiled import compiled, is_traced
from .dynamics import State
from .error_bars import Correlation
from .model import HeldOut, Model
from .precision import converted
from .query import checked_params, checked_row, notice_novelty, require_any_length, require_forcing
from .summary import summarise


@dataclasses.dataclass(eq=False, frozen=True)
class Original:
    """A model in float64, kept out of a float32 emulator's leaves, for saving and calibrating."""

    model: Model


class Emulator(eqx.Module):
    """A simulator's stand-in, made by `fit`, `condition` or `load`.

    It is a pytree, and its methods are pure functions of one parameter set `(d,)`, in the
    order of `runs.param_names`. `forcing` has a row for each step, any number of them, and
    defaults to the design's. Outputs are shaped like one run's, with as many steps.
    """

    runs: Runs
    _model: Model
    _held_out: HeldOut | None = None
    _choices: tuple[str, ...] = eqx.field(default=(), static=True)
    _quick: bool = eqx.field(default=False, static=True)  # as it was fitted, for a refit
    _original: Original | None = eqx.field(default=None, static=True)

    def _query(self, params: Any, forcing: Any) -> tuple[Array, Array | None]:
        params = checked_params(self.runs, self._model, params)
        forcing = query.checked_forcing(self.runs, self._model, forcing)
        if forcing is not None and not is_traced(params):
            notice_novelty(self.runs, self._model, forcing)
        return params, forcing

    def __call__(self, params: ArrayLike, forcing: ArrayLike | None = None) -> Float[Array, "N *p"]:
        run = compiled(self._model)
        is_plain = forcing is None and not any(self.runs.levels)
        mean = run.directly(params) if is_plain else None
        return _sound(run("mean", *self._query(params, forcing))) if mean is None else mean

    def predict(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> tuple[Float[Array, "N *p"], Float[Array, "N *p"]]:
        """The mean and its standard deviation."""
        run, given = compiled(self._model), self._query(params, forcing)
        return _sound(run("predict", *given, run.tables(self._model, given)))

    def sample(
        self,
        key: PRNGKeyArray,
        params: ArrayLike,
        forcing: ArrayLike | None = None,
    ) -> Float[Array, "N *p"]:
        """One draw of the whole series. For several, `vmap` over keys."""
        run, given = compiled(self._model), self._query(params, forcing)
        tables = run.tables(self._model, (given, key)) if self._model.is_tuned else None
        return run("sample", *given, tables, key)

    def covariance(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """Between all values of one run: `(N, N)`, or `(N, p, N, p)`."""
        params, rows = self._query(params, forcing)
        shape = (len(self.runs.times if rows is None else rows), *self.runs.outputs.shape[2:])
        require_at_most(
            math.prod(shape), MAX_COVARIANCE_SIDE, "values in a covariance", "Use `sample` instead."
        )
        return compiled(self._model)("covariance", params, rows).reshape(shape * 2)

    def start(self, params: ArrayLike, forcing: ArrayLike | None = None) -> PyTree:
        """The state before the first `step`: a pytree whose shapes never change.

        `forcing` serves only to spin up, where the runs did: its first rows set the initial
        stores, as in a call with all of it. Without it, the first step's row does.
        """
        require_forcing(self.runs)
        require_any_length(self.runs, self._model)
        rows = None if forcing is None else query.checked_forcing(self.runs, self._model, forcing)
        return compiled(self._model)("start", checked_params(self.runs, self._model, params), rows)

    def step(
        self, state: PyTree, params: ArrayLike, row: ArrayLike
    ) -> tuple[PyTree, Float[Array, "*p"]]:
        """The next state and the outputs, after one step under the forcing `row`, `(k,)`.

        `params` are those given to `start`. Under `lax.scan` this gives what a call does.
        """
        if not isinstance(state, State):
            raise TypeError("Call step(state, params, row), with the state from `start` or `step`.")
        given = (
            checked_params(self.runs, self._model, params),
            checked_row(self.runs, self._model, row),
        )
        state, outputs = compiled(self._model)("step", state, *given)
        return state, _sound(outputs)

    def summary(self) -> str:
        """What was chosen, which parameters matter when, and the error to expect."""
        return f"{self!r}\n" + summarise(self.runs, self._model, self._held_out, self._choices)

    def astype(self, dtype: Any) -> "Emulator":
        """This emulator in float32, unless rounding would add a tenth to its own error."""
        model = converted(self.runs, self._model, dtype)
        return self if model is self._model else dataclasses.replace(self, _model=model)

    @property
    def prior(self) -> AbstractPrior | None:
        """The prior that was given, with its constants as tuned."""
        return self._model.prior

    @property
    def coupling(self) -> Coupling | None:
        """The coupling through the prior's states, as tuned."""
        return None if self._model.mechanism is None else self._model.mechanism.noise.coupling

    @property
    def log_likelihood(self) -> Float[Array, ""] | None:
        """Of the runs under the prior and that coupling."""
        return None if self._model.mechanism is None else self._model.mechanism.log_likelihood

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
    """The outputs for each row of `params`, `(count, d)`, as NumPy arrays.

    Args:
        forcing: `(N, k)` for all rows, or `(count, N, k)`; by default the design's.
        reduce: a JAX function of one run's outputs. Only what it returns, any pytree of
            arrays, is kept.
        std: return `(mean, std)`; `reduce` then takes both.
        chunk_size: rows a call. The last chunk is padded, so nothing is compiled twice.
        devices: split each chunk over these, such as `jax.devices()`. With several hosts,
            each makes the same call and gets the whole result.
    """
    options = {"reduce": reduce, "chunk_size": chunk_size, "devices": devices, "notices": True}
    return run_batch(
        emulator.runs, emulator._model, params, forcing, std=std, progress=progress, **options
    )


class Traits(NamedTuple):
    """What the layers that question an emulator need to know of its inside."""

    dtype: Any
    by_run: bool  # the design's forcing differs by run
    forcing: Float[np.ndarray, "*n N k"]  # the design's, without a run axis unless `by_run`
    positive: bool
    limits: Float[Array, "2 p"] | None  # infinite at an open end
    correlation: Correlation | None  # of the errors over the design's steps; None after `condition`
    held_out: HeldOut | None


def traits(emulator: Emulator) -> Traits:
    runs, model = emulator.runs, emulator._model
    inputs, ends = model.inputs, model.limits
    forcing = np.zeros((len(runs.times), 0)) if runs.forcing is None else runs.forcing
    forcing = forcing[0] if forcing.ndim > inputs.forcing.ndim else forcing
    limits = None if ends is None else jnp.stack([ends.lower, ends.upper])
    positive = (
        ends is not None and not is_traced(ends) and bool((np.asarray(ends.lower) == 0).all())
    )
    correlation = model.correlation(len(runs.times))
    return Traits(
        inputs.steps.dtype,
        inputs.by_run,
        forcing,
        positive,
        limits,
        correlation,
        emulator._held_out,
    )


class Mean(eqx.Module):
    """An emulator's mean, unchecked. It holds nothing that grows with each further run."""

    _model: Model

    @classmethod
    def of(cls, emulator: Emulator) -> "Mean":
        return cls(dataclasses.replace(emulator._model, design_bars=None, forced_bars=None))

    def __call__(self, params: Array, forcing: Array | None) -> Float[Array, "N p"]:
        return self._model.mean(params, forcing)


def error_correlation(emulator: Emulator, steps: int) -> Correlation | None:
    """Of the errors in time, under a forcing of so many steps. None after `condition`."""
    return emulator._model.correlation(steps)


def checked_forcing(emulator: Emulator, forcing: Any) -> Array | None:
    """`forcing` as the emulator takes it; None for the design's own."""
    return query.checked_forcing(emulator.runs, emulator._model, forcing)
