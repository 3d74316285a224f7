"""What `calibrate` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import logit

from .._base import as_numbers, gathered_warnings, require_finite, warn
from .._emulator import (
    Emulator,
    cast,
    for_program,
    has_float64,
    in_float64,
    traits,
    without_support_warning,
)
from .._observations import Event, Placed, as_events, common_forcing, place_events
from .._runs import Runs, Space, as_params
from .new_runs import Request, SimulatorCalls, as_outputs, forcing_varies, joined
from .posing.problem import Evaluator, Problem
from .scores import EventFit, event_fit, pooled_efficiency
from .solving.laplace import BOX_PRECISION, inverse_root
from .solving.proposals import known_run, propose
from .solving.solve import Solution, explicit
from .solving.trials import best_solution
from .wording import as_line, as_table

_ON_A_BOUND = 1e-3  # of the range
# Two parameters of which only the sum is known each keep 0.71 of their prior spread.
_UNIDENTIFIED = 0.6

_log_density = eqx.filter_jit(Problem.log_density)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `calibrate`: the best fit, its uncertainty and its scores.

    With several events, `outputs`, `times`, `observed` and `forcing` are of the first fitted one.

    Attributes:
        params: The best fit, in the emulator's order.
        std: Its standard deviation in a Laplace approximation. It is 0 for a fixed parameter, a
            whole number or a category.
        bounds: The ranges that were searched.
        start: The first guess, or else the middle of those ranges.
        values: The inferred continuous parameters, error constants and multipliers, by name.
        events: Each event's series and scores at the best fit, held-back ones included.
        outputs: The emulated outputs at the best fit.
        times: The times of the measurements that were used.
        observed: The measurements that were used.
        nse: The NSE of each output over all fitted events. It is NaN for an output that was not
            measured or is constant.
        loss: The objective at the best fit.
        losses: The objective at the end of each start.
        converged: Whether the best start converged within `steps`.
        at_bounds: The parameters that ended within 0.1% of their range from a bound.
        unidentified: The parameters whose range the measurements hardly narrow, and the whole
            numbers and categories of which another value fits about as well.
        widening: The variance inflation, as a factor on the emulator's predictive standard
            deviation. It is 1 if none was estimated.
        storms: The `(begin, end)` of each storm that has a multiplier.
        multipliers: The multiplier of each storm.
        storm_events: The name of each storm's event.
        forcing: The forcing with its multipliers applied, or None for the design's.

    Example:
        >>> calibration.converged, list(calibration.values)
        (True, ['param1', 'param2', 'error_noise'])
    """

    params: Float[np.ndarray, " d"]
    std: Float[np.ndarray, " d"]
    bounds: Float[np.ndarray, "d 2"]
    start: Float[np.ndarray, " d"]
    values: dict[str, float]
    events: tuple[EventFit, ...]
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
    storm_events: tuple[str, ...]
    forcing: Float[np.ndarray, "N k"] | None
    _solution: Solution

    @property
    def emulator(self) -> Emulator:
        """The emulator that was calibrated, in float32 if the program has no float64."""
        return self._solution.emulator if has_float64() else self._single

    @cached_property
    def _single(self) -> Emulator:
        return for_program(self._solution.emulator)

    @property
    def position(self) -> Float[np.ndarray, " free"]:
        """The best fit in the coordinates of `log_density`, moved just inside any bound."""
        return logit(np.clip(self._solution.shape.point, _ON_A_BOUND, 1 - _ON_A_BOUND))

    def log_density(self, position: ArrayLike) -> Float[Array, ""]:
        """Evaluate the log-posterior, as a pure JAX function that any sampler can take.

        Args:
            position: An unbounded vector with an entry for each of `values`.

        Returns:
            The log-density of `position`, up to a constant.

        Example:
            >>> best = calibration.position
            >>> print(calibration.log_density(best) > calibration.log_density(best + 1))
            True
        """
        require_likelihood(self)
        problem = self._solution.problem
        return _log_density(
            problem if has_float64() else cast(problem, np.float32), self._checked(position)
        )

    def constrain(self, position: ArrayLike) -> dict[str, Array]:
        """Convert a position of `log_density` to your own units.

        Args:
            position: An unbounded vector with an entry for each of `values`.

        Returns:
            The value of each inferred quantity, by name.

        Example:
            >>> values = calibration.constrain(calibration.position)
            >>> np.allclose(values["param1"], calibration.params[0])
            True
        """
        unknowns = self._solution.problem.misfit.unknowns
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

    @gathered_warnings()
    def score(
        self,
        events: Event | Sequence[Event] | None = None,
        *,
        params: Any = None,
        simulator: Any = None,
    ) -> tuple[EventFit, ...]:
        """Score other events, other parameters, or the simulator itself.

        Args:
            events: The events to score, by default the calibration's own.
            params: `(d,)` or a dict by name. By default the best fit, with its storm multipliers.
            simulator: As for `refine`. If given, it is run once for each event in place of the
                emulator.

        Returns:
            The series and scores of each event.

        Example:
            >>> [before] = calibration.score(params=calibration.start)
            >>> [after] = calibration.score(simulator=simulator)
            >>> print(before.nse[0] < after.nse[0])
            True
        """
        solution, runs = self._solution, self.emulator.runs
        placed = at_best(solution) if params is None else solution.events
        if events is not None:
            given = as_events(events, None, forcing=None, measured_as="instant", warmup=0.0)
            placed = in_float64(place_events)(solution.emulator, given)
        params = self.params if params is None else _parameter_sets(runs, params, one=True)
        if simulator is None:
            return _emulated(solution.emulator, params, placed)
        runner = SimulatorCalls(simulator, runs, False, forcing_varies(runs, placed))
        found = runner([Request(params, event) for event in placed], lambda _: None)
        pairs = zip(placed, found, strict=True)
        return tuple(event_fit(runs, params, *pair, simulated=True) for pair in pairs)

    @in_float64
    @gathered_warnings()
    def ask(self, count: int = 8, *, seed: int = 0) -> Float[np.ndarray, "count d"]:
        """Choose parameter sets to simulate next. Give their results to `tell`.

        The first is the best fit, unless that has been run. The others are plausible, lie apart,
        and are where the emulator is uncertain.

        Args:
            count: The number of parameter sets.
            seed: The seed for choosing them.

        Returns:
            A row for each parameter set.

        Example:
            >>> calibration.ask(2).shape
            (2, 2)
        """
        solution = self._solution
        new = any(known_run(self.emulator.runs, self.params, x) is None for x in solution.fitted)
        return np.array([each.params for each in propose(solution, count, seed, with_best=new)])

    @in_float64
    @gathered_warnings()
    def tell(self, params: ArrayLike, outputs: Any, *, progress: bool = False) -> "Calibration":
        """Add simulator runs, refit the emulator and calibrate again.

        Args:
            params: The parameter sets of the runs, `(count, d)`.
            outputs: `(count, N)` or `(count, N, p)`, simulated under the measurements' forcing
                without storm multipliers. NaN marks a failed run. With several events, give a
                list with such an array for each fitted one.
            progress: Whether to show progress.

        Returns:
            A new calibration, whose `emulator` includes the runs.

        Example:
            >>> params = calibration.ask(2)
            >>> better = calibration.tell(params, [simulator(row) for row in params])
            >>> len(better.emulator.runs)
            14
        """
        runs, events = self.emulator.runs, self._solution.fitted
        sets = _parameter_sets(runs, params, one=False)
        if len(events) == 1:
            outputs = [outputs]
        elif not hasattr(outputs, "__len__") or len(outputs) != len(events):
            raise ValueError(f"Give `outputs` as a list, for each of {len(events)} fitted events.")
        requests, series = [Request(row, event) for event in events for row in sets], []
        for event, given in zip(events, outputs, strict=True):
            series.extend(as_outputs(given, len(sets), len(event.period.times), runs, "`outputs`"))
        if all(np.isnan(run).all() for run in series):
            raise ValueError("`outputs` is NaN throughout, so there is no run to add.")
        return extended(self, joined(runs, requests, series), progress)

    def summary(self) -> str:
        """Describe the best fit.

        Returns:
            A table as text, which marks parameters that are on a bound or not identified.

        Example:
            >>> print(calibration.summary())  # doctest: +ELLIPSIS
            Converged; NSE of output1 0.99...
        """
        return as_table(self, self._solution.settings.parameters)

    def __repr__(self) -> str:
        return as_line(self, self._solution.settings.parameters)


def searched(calibration: Calibration) -> Space:
    """The ranges, scales and levels that were explored."""
    return calibration._solution.settings.space or Space.of(calibration.emulator.runs)


def require_calibration(calibration: Any) -> None:
    if not isinstance(calibration, Calibration):
        kind = type(calibration).__name__
        raise TypeError(f"`calibration` is a {kind}; pass the result of mde.calibrate.")


def require_likelihood(calibration: Calibration) -> None:
    if not calibration._solution.problem.misfit.is_likelihood:
        raise ValueError('A posterior needs a likelihood: calibrate with objective="likelihood".')


def _parameter_sets(runs: Runs, params: Any, *, one: bool) -> np.ndarray:
    names = runs.param_names
    params = as_numbers(as_params(names, runs.levels, params), "params")
    if params.ndim != 2 - one or params.shape[-1] != len(names) or not len(params):
        shape = f"({len(names)},)" if one else f"(count, {len(names)})"
        raise ValueError(f"`params` has shape {params.shape}; give {shape}.")
    rows = np.atleast_2d(params)
    require_finite(rows, "params", ("row", range(len(rows))), ("parameter", names))
    return params


def at_best(solution: Solution) -> list[Placed]:
    """All events in their order, the fitted ones with their storm multipliers."""
    corrected = iter(solution.corrected(solution.best.multipliers))
    return [event if event.held_back else next(corrected) for event in solution.events]


@in_float64
@without_support_warning()
def _emulated(emulator: Emulator, params: Any, events: Sequence[Placed]) -> tuple[EventFit, ...]:
    forcings = common_forcing(emulator.runs, events)
    pairs = zip(events, [None] * len(events) if forcings is None else forcings, strict=True)
    return tuple(
        event_fit(
            emulator.runs, params, event, np.asarray(emulator(params, forcing)), simulated=False
        )
        for event, forcing in pairs
    )


def extended(old: Calibration, runs: Runs, progress: bool) -> Calibration:
    """The same calibration on an emulator of `runs`."""
    from .._fitting import refit  # Optax and scipy.stats take longer to load than a search

    events, before = old._solution.events, old.emulator.runs
    if runs.forcing is not None and runs.forcing.ndim == 3:
        events = explicit(events, before.forcing)
    emulator = refit(old.emulator, runs)
    first, second = (traits(each).held_out for each in (old.emulator, emulator))
    # A refit that kept the structure kept the held-out errors, from which the inflation came.
    is_kept = first and second and np.array_equal(first.mean, second.mean[: len(first.mean)], True)
    settings = old._solution.settings._replace(inflation=old.widening if is_kept else None)
    return calibration(best_solution(emulator, events, settings, old.params, progress))


def calibration(solution: Solution) -> Calibration:
    evaluator, best, shape = Evaluator(solution.problem), solution.best, solution.shape
    unknowns, error, ends = evaluator.unknowns, evaluator.misfit.emulator_error, solution.ends
    places, emulator = unknowns.free_params, solution.emulator
    slots, guess = solution.settings.parameters, solution.settings.first_guess

    def spread(precision: np.ndarray) -> np.ndarray:
        return np.linalg.norm(inverse_root(precision), axis=1)[: len(places)]

    def named(marked: np.ndarray) -> tuple[str, ...]:
        return tuple(unknowns.names[index] for index in np.flatnonzero(marked[: len(places)]))

    std = np.zeros(unknowns.parameters)
    std[places] = spread(shape.precision) * unknowns.width[: len(places)]
    std *= np.where([slot.logged for slot in slots], best.params, 1)
    bounds = np.array([(slot.lower, slot.upper) for slot in slots])
    without_priors = shape.prior * (np.arange(len(shape.prior)) >= len(places))
    narrowing = spread(shape._replace(prior=without_priors).precision) * np.sqrt(BOX_PRECISION)
    fitted = solution.corrected(best.multipliers)
    pairs = zip(fitted, evaluator.outputs(best), strict=True)
    fits = [event_fit(emulator.runs, best.params, *pair, simulated=False) for pair in pairs]
    others = _emulated(emulator, best.params, [x for x in solution.events if x.held_back])
    by_event = {fit.name: fit for fit in (*fits, *others)}
    if not ends.settled[0]:
        warn(
            f"The calibration did not converge in {solution.settings.steps} steps; this is the "
            "best point so far. Raise `steps`, or pass its `params` as `start`."
        )
    return Calibration(
        params=np.clip(best.params, *bounds.T),  # a logarithm's rounding may leave them
        std=std,
        bounds=bounds,
        start=np.array([slot.guess for slot in slots]) if guess is None else guess,
        values=dict(zip(unknowns.names, unknowns.natural(shape.point).tolist(), strict=True)),
        events=tuple(by_event[event.name] for event in solution.events),
        outputs=fits[0].outputs,
        times=fits[0].times,
        observed=fits[0].observed,
        nse=pooled_efficiency(fits),
        loss=float(ends.losses[0]),
        losses=ends.losses,
        converged=bool(ends.settled[0]),
        at_bounds=named(abs(shape.point - 0.5) > 0.5 - _ON_A_BOUND),
        unidentified=named(narrowing > _UNIDENTIFIED) + solution.undecided,
        widening=1.0 if error is None else float(error.inflation),
        storms=solution.storms.windows,
        multipliers=best.multipliers,
        storm_events=tuple(fitted[index].name for index in solution.storms.events),
        forcing=fitted[0].period.forcing,
        _solution=solution,
    )
