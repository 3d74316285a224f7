"""The object that users hold."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base import MAX_COVARIANCE_SIDE, require_at_most
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .batch import run_batch
from .compiled import compiled, is_traced
from .error_bars import Correlation
from .model import HeldOut, Model
from .precision import converted
from .query import checked
from .summary import summarise


class Emulator(eqx.Module):
    """A simulator's stand-in, made by `fit`, `condition` or `load`.

    It is a pytree, and its methods are pure functions of one parameter set `(d,)`, in the
    order of `runs.param_names`. `forcing` is `(N, k)` and defaults to the design's. Outputs
    are shaped like one run's.
    """

    runs: Runs
    _model: Model
    _held_out: HeldOut | None = None
    _choices: tuple[str, ...] = eqx.field(default=(), static=True)

    def __call__(self, params: ArrayLike, forcing: ArrayLike | None = None) -> Float[Array, "N *p"]:
        run = compiled(self._model)
        mean = run.directly(params) if forcing is None else None
        return (
            _sound(run("mean", *checked(self.runs, self._model, params, forcing)))
            if mean is None
            else mean
        )

    def predict(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> tuple[Float[Array, "N *p"], Float[Array, "N *p"]]:
        """The mean and its standard deviation."""
        run, query = compiled(self._model), checked(self.runs, self._model, params, forcing)
        return _sound(run("predict", *query, run.tables(self._model, query)))

    def sample(
        self,
        key: PRNGKeyArray,
        params: ArrayLike,
        forcing: ArrayLike | None = None,
    ) -> Float[Array, "N *p"]:
        """One draw of the whole series. For several, `vmap` over keys."""
        run, query = compiled(self._model), checked(self.runs, self._model, params, forcing)
        exact = self._model.error_bars is None
        return run("sample", *query, None if exact else run.tables(self._model, (query, key)), key)

    def covariance(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """Between all values of one run: `(N, N)`, or `(N, p, N, p)`."""
        shape = self.runs.outputs.shape[1:]
        require_at_most(
            math.prod(shape), MAX_COVARIANCE_SIDE, "values in a covariance", "Use `sample` instead."
        )
        matrix = compiled(self._model)(
            "covariance", *checked(self.runs, self._model, params, forcing)
        )
        return matrix.reshape(shape * 2)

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
    options = {"reduce": reduce, "chunk_size": chunk_size, "devices": devices}
    return run_batch(
        emulator.runs, emulator._model, params, forcing, std=std, progress=progress, **options
    )


class Traits(NamedTuple):
    """What the layers that question an emulator need to know of its inside."""

    dtype: Any
    by_run: bool  # the design's forcing differs by run
    forcing: Float[Array, "*n N k"]  # the design's, without a run axis unless `by_run`
    positive: bool
    correlation: Correlation | None  # of the errors in time; None after `condition`
    held_out: HeldOut | None


def traits(emulator: Emulator) -> Traits:
    model, bars = emulator._model, emulator._model.error_bars
    inputs, correlation = model.inputs, None if bars is None else bars.correlation
    positive = model.softness is not None
    return Traits(
        inputs.steps.dtype, inputs.by_run, inputs.forcing, positive, correlation, emulator._held_out
    )


def checked_forcing(emulator: Emulator, forcing: Any) -> Array | None:
    """`forcing` as the emulator takes it; None for the design's own."""
    return checked(emulator.runs, emulator._model, emulator.runs.params[0], forcing)[1]
