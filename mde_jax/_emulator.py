"""The object that users hold."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ._checks import require_finite
from ._compiled import compiled, is_traced
from ._coupling import Coupling
from ._limits import MAX_COVARIANCE_SIDE, require_at_most
from ._model import Model
from ._prior import AbstractPrior
from ._runs import Runs


class HeldOut(eqx.Module):
    """Each run as predicted without it."""

    mean: Float[np.ndarray, "n N p"]
    std: Float[np.ndarray, "n N p"]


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
        return _sound(run("mean", *checked(self, params, forcing))) if mean is None else mean

    def predict(
        self, params: ArrayLike, forcing: ArrayLike | None = None
    ) -> tuple[Float[Array, "N *p"], Float[Array, "N *p"]]:
        """The mean and its standard deviation."""
        run, query = compiled(self._model), checked(self, params, forcing)
        return _sound(run("predict", *query, run.tables(self._model, query)))

    def sample(
        self,
        key: PRNGKeyArray,
        params: ArrayLike,
        forcing: ArrayLike | None = None,
    ) -> Float[Array, "N *p"]:
        """One draw of the whole series. For several, `vmap` over keys."""
        run, query = compiled(self._model), checked(self, params, forcing)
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
        matrix = compiled(self._model)("covariance", *checked(self, params, forcing))
        return matrix.reshape(shape * 2)

    def summary(self) -> str:
        """What was chosen, which parameters matter when, and the error to expect."""
        from ._summary import summarise

        return summarise(self)

    def astype(self, dtype: Any) -> "Emulator":
        """This emulator in float32, unless rounding would add a tenth to its own error."""
        from ._precision import converted

        return converted(self, dtype)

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


def _as_array(value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    if isinstance(value, list | tuple) and any(
        isinstance(v, jax.Array) for v in jax.tree.leaves(value)
    ):
        return jnp.asarray(value, dtype)
    return np.asarray(value, dtype)


def _by_name(emulator: Emulator, params: Any) -> Any:
    names = emulator.runs.param_names
    given = list(params.keys())
    if set(given) == set(names):
        return [params[name] for name in names]
    if given == list(range(len(names))):  # a pandas row without names
        return params
    raise ValueError(f"`params` names {given}, but the emulator takes {list(names)}.")


def checked(emulator: Emulator, params: Any, forcing: Any) -> tuple[Array, Array | None]:
    """Shapes are always checked, and values wherever they are known."""
    runs, inputs = emulator.runs, emulator._model.inputs
    dtype, names = inputs.steps.dtype, runs.param_names
    params = _as_array(_by_name(emulator, params) if hasattr(params, "keys") else params, dtype)
    if params.shape != (len(names),):
        raise ValueError(
            f"`params` has shape {params.shape}; give ({len(names)},), for {', '.join(names)}. "
            "For many sets use jax.vmap or mde.emulate."
        )
    if not isinstance(params, Tracer) and not np.isfinite(np.asarray(params)).all():
        require_finite(np.asarray(params), "params", ("parameter", names))
    if forcing is None:
        if inputs.by_run:
            raise ValueError("The design's forcing differs by run, so give `forcing` too.")
        return params, None
    if not runs.forcing_names:
        raise ValueError(
            "The runs had no forcing, so the emulator takes none; leave `forcing` out."
        )
    forcing, shape = _as_array(forcing, dtype), inputs.forcing.shape[-2:]
    if shape[1] == 1 and forcing.shape == shape[:1]:
        forcing = forcing[:, None]
    if forcing.shape != shape:
        raise ValueError(
            f"`forcing` has shape {forcing.shape}; give {shape}, a row for each of the runs' steps."
        )
    if not isinstance(forcing, Tracer) and not np.isfinite(np.asarray(forcing)).all():
        axes = ("row", range(shape[0])), ("column", runs.forcing_names)
        require_finite(np.asarray(forcing), "forcing", *axes)
    return params, forcing
