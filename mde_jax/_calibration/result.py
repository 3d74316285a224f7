"""What `calibrate` returns."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import logit

from .._emulator import Emulator
from .laplace import BOX_PRECISION, Laplace, inverse_root, laplace
from .objectives import efficiency
from .problem import Problem, decoded, queries
from .search import Ends

_ON_A_BOUND = 1e-3  # of the range
# Two parameters of which only the sum is known each keep 0.71 of their prior spread.
_UNIDENTIFIED = 0.6

_log_density = eqx.filter_jit(Problem.log_density)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The best fit, and the way on to a posterior or to more runs.

    Attributes:
        params, std: in the emulator's order. `std` is a linearised estimate, 0 if fixed.
        values: all that was inferred, by name: free parameters, error constants, multipliers.
        outputs: emulated at the best fit, shaped like one run's.
        times, observed: the measurements that counted.
        nse: of `outputs`, for each output; NaN for one that was not measured or is constant.
        loss, losses: what was minimised, at the best fit and at the end of each start.
        converged: the best start came to rest within `steps`.
        at_bounds: parameters that ended on a bound.
        unidentified: parameters whose range the measurements hardly narrow.
        widening: the factor on the emulator's error that held-out runs called for, or 1.
        storms, multipliers: each storm's `(begin, end)` and its factor; empty without storms.
        forcing: with those factors applied; None for the design's own.
    """

    params: Float[np.ndarray, " d"]
    std: Float[np.ndarray, " d"]
    values: dict[str, float]
    outputs: Float[np.ndarray, "N *p"]
    times: Float[np.ndarray, " M"]
    observed: Float[np.ndarray, "M *p"]
    nse: Float[np.ndarray, " p"]
    loss: float
    losses: Float[np.ndarray, " starts"]
    converged: bool
    at_bounds: tuple[str, ...]
    unidentified: tuple[str, ...]
    widening: float
    storms: Float[np.ndarray, "storms 2"]
    multipliers: Float[np.ndarray, " storms"]
    forcing: Float[np.ndarray, "N k"] | None
    emulator: Emulator
    _problem: Problem
    _laplace: Laplace
    _options: dict[str, Any]

    @property
    def position(self) -> Float[np.ndarray, " free"]:
        """The best fit in the coordinates of `log_density`, moved just inside any bound."""
        return logit(np.clip(self._laplace.point, _ON_A_BOUND, 1 - _ON_A_BOUND))

    def log_density(self, position: ArrayLike) -> Float[Array, ""]:
        """The log-posterior, up to a constant, as a pure function for any sampler.

        `position` is an unbounded vector, with an entry for each of `values`.
        """
        require_likelihood(self)
        return _log_density(self._problem, self._checked(position))

    def constrain(self, position: ArrayLike) -> dict[str, Array]:
        """The values at `position`, by name and in the user's units."""
        unknowns = self._problem.unknowns
        values = unknowns.natural(jax.nn.sigmoid(self._checked(position)))
        return dict(zip(unknowns.names, values, strict=True))

    def _checked(self, position: ArrayLike) -> Array:
        position = jnp.asarray(position, float)
        if position.shape != (len(self.values),):
            raise ValueError(
                f"`position` has shape {position.shape}; give ({len(self.values)},), for "
                f"{', '.join(self.values)}. For many use jax.vmap."
            )
        return position

    def ask(self, count: int = 8, *, seed: int = 0) -> Float[np.ndarray, "count d"]:
        """Parameter sets to simulate next.

        The first is the best fit, unless that has been run. The rest are plausible, uncertain to
        the emulator, and apart from each other.
        """
        from .proposals import propose

        return propose(self, count, seed)

    def tell(self, params: ArrayLike, outputs: ArrayLike) -> "Calibration":
        """Add runs, refit the emulator, and calibrate again. The result holds the new `emulator`.

        `params` is `(count, d)` and `outputs` `(count, N)` or `(count, N, p)`, simulated under the
        calibration's `forcing` without storm multipliers. NaN marks a failed run.
        """
        from .new_runs import extended

        return extended(self, params, outputs)

    def summary(self) -> str:
        """A table of the best fit, with what to beware of."""
        runs = self.emulator.runs
        width = max(map(len, [*runs.param_names, *self.values]))
        scores = zip(runs.output_names, self.nse, strict=True)
        lines = [
            ("Converged" if self.converged else "NOT converged")
            + "".join(f"; NSE of {name} {nse:.4f}" for name, nse in scores if np.isfinite(nse))
        ]
        for name, value, std in zip(runs.param_names, self.params, self.std, strict=True):
            notes = [f"+- {std:.2g}" if name in self.values else "fixed"]
            notes += ["on a bound"] * (name in self.at_bounds)
            notes += ["not identified"] * (name in self.unidentified)
            lines.append(f"{name:<{width}}  {value:<10.5g} {', '.join(notes)}")
        rest = {name: x for name, x in self.values.items() if name not in runs.param_names}
        lines += [f"{name:<{width}}  {value:.3g}" for name, value in rest.items()]
        if self.widening != 1:
            lines.append(f"The emulator's error counts {self.widening:.2g} times its error bars.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.values.items())
        return f"Calibration({values}, converged={self.converged})"


def require_calibration(calibration: Any) -> None:
    if not isinstance(calibration, Calibration):
        kind = type(calibration).__name__
        raise TypeError(f"`calibration` is a {kind}; pass the result of mde.calibrate.")


def require_likelihood(calibration: Calibration) -> None:
    if not calibration._problem.is_likelihood:
        raise ValueError('A posterior needs a likelihood: calibrate with objective="likelihood".')


def calibration(problem: Problem, ends: Ends, options: dict[str, Any]) -> Calibration:
    unknowns, measured, best = problem.unknowns, problem.measured, ends.points[:1]
    values, natural = decoded(problem, best)
    params, forcing = queries(problem, best)[0]
    outputs = np.asarray(problem.emulator(params, forcing))
    places, shape, error = unknowns.free_params, laplace(problem, best[0]), problem.emulator_error

    def spread(precision: np.ndarray) -> np.ndarray:
        return np.linalg.norm(inverse_root(precision), axis=1)[: len(places)]

    def named(marked: np.ndarray) -> tuple[str, ...]:
        return tuple(unknowns.names[index] for index in np.flatnonzero(marked[: len(places)]))

    std = np.zeros(unknowns.parameters)
    std[places] = spread(shape.precision) * unknowns.width[: len(places)]
    without_priors = shape.prior * (np.arange(len(shape.prior)) >= len(places))
    narrowing = spread(shape._replace(prior=without_priors).precision) * np.sqrt(BOX_PRECISION)
    observed = np.where(measured.known, measured.values, np.nan)
    return Calibration(
        params=np.array(params),
        std=std,
        values=dict(zip(unknowns.names, natural[0].tolist(), strict=True)),
        outputs=outputs,
        times=measured.times,
        observed=observed.reshape(-1, *outputs.shape[1:]),
        nse=efficiency(measured, outputs),
        loss=float(ends.losses[0]),
        losses=ends.losses,
        converged=bool(ends.settled[0]),
        at_bounds=named(abs(best[0] - 0.5) > 0.5 - _ON_A_BOUND),
        unidentified=named(narrowing > _UNIDENTIFIED),
        widening=1.0 if error is None else float(error.widening),
        storms=np.zeros((0, 2)) if problem.storms is None else problem.storms.windows,
        multipliers=np.array(values.multipliers[0]),
        forcing=None if forcing is None else np.asarray(forcing),
        emulator=problem.emulator,
        _problem=problem,
        _laplace=shape,
        _options=options,
    )
