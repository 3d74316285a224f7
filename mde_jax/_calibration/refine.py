"""Spend more simulator runs where they decide the calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import Progress, gathered_warnings, progress_bar, require_count, warn
from .._emulator import in_float64
from .._observations import Placed
from .._runs import Runs
from .new_runs import Request, SimulatorCalls, forcing_varies, joined, same_forcing
from .result import Calibration, at_best, extended, require_calibration
from .scores import EventFit, ends_early, event_fit, pooled_efficiency
from .solving.proposals import known_run, propose

# Of the measurements' spread. Without a floor, measurements free of noise would never converge.
_PERFECT_FIT = 1e-3


@dataclass(frozen=True, eq=False)
class Refinement:
    """The result of `refine`.

    Attributes:
        calibration: The last calibration. Its `emulator` is the refined one.
        outputs: The simulator's outputs at the best fit in the first fitted event, or NaN if
            that run failed.
        nse: The simulator's NSE for each output, over all fitted events.
        events: The simulator's series and scores in each event, held-back ones included.
        error: The emulator's RMSE against the simulator at the best fit, as a share of the
            simulator's RMSE against the measurements.
        converged: Whether `error` is below the tolerance.
        runs: The design with every new run of a fitted event, the last check included.
        spent: The number of simulator runs, failed ones included.

    Example:
        >>> checked = mde.refine(calibration, simulator, budget=1, progress=False)
        >>> checked.spent, np.allclose(checked.outputs, simulator(checked.params))
        (1, True)
    """

    calibration: Calibration
    outputs: Float[np.ndarray, "N *p"]
    nse: Float[np.ndarray, " p"]
    events: tuple[EventFit, ...]
    error: float
    converged: bool
    runs: Runs
    spent: int

    @property
    def params(self) -> Float[np.ndarray, " d"]:
        """The best fit of the last calibration."""
        return self.calibration.params

    def __repr__(self) -> str:
        return (
            f"Refinement({self.spent} runs, simulator's NSE {np.round(self.nse, 4).tolist()}, "
            f"error {self.error:.2g}, converged={self.converged})"
        )


def refine(
    calibration: Calibration,
    simulator: Any,
    *,
    budget: int = 16,
    batch: int = 8,
    tolerance: float = 0.1,
    batched: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Refinement:
    """Improve a calibration with more simulator runs near its best fit.

    Each round runs the simulator, refits the emulator and calibrates again. The last best fit is
    checked on the simulator. If an exception or Ctrl-C ends the work, the exception's `finished`
    holds a `(params, outputs)` pair for each run that was made.

    Args:
        calibration: A result of `calibrate`.
        simulator: A `Campaign`, or a function from one parameter set to one run's outputs. With
            events or storm multipliers the function takes `(params, forcing)`. A run that raises
            an exception or is NaN throughout is left out, with a warning.
        budget: The most runs to spend. One for each event is kept for the last check.
        batch: The runs between two refits, at least one for each fitted event.
        tolerance: Stop early when the emulator's RMSE at the best fit is below this share of the
            simulator's RMSE against the measurements. With 0 the whole budget is spent.
        batched: Whether the function takes `(count, d)` and returns a run for each row.
        seed: The seed for choosing the runs.
        progress: Whether to show progress.

    Returns:
        The last calibration, with the simulator's own outputs and scores at its best fit.

    Example:
        >>> refined = mde.refine(calibration, simulator, budget=3, progress=False)
        >>> print(refined.nse[0] > 0.99)
        True
    """
    require_calibration(calibration)
    require_count(budget, "budget")
    require_count(batch, "batch")
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` is {tolerance!r}; give a share, 0 or more.")
    runs, events = calibration.emulator.runs, at_best(calibration._solution)
    if budget < (checks := len(_distinct(events))):
        raise ValueError(f"`budget` is {budget}, but checking each event takes {checks}. Raise it.")
    varied = bool(len(calibration.storms)) or forcing_varies(runs, events)
    runner = SimulatorCalls(simulator, runs, batched, varied)
    try:
        with gathered_warnings(), progress_bar("Refining", budget, progress, " runs") as bar:
            found: Calibration | Refinement = calibration
            while isinstance(found, Calibration):
                spare = budget - len(runner.finished) - checks
                found = _round(found, runner, spare, batch, tolerance, seed, bar)
        return found
    except BaseException as stop:
        stop.finished = runner.finished  # pyright: ignore[reportAttributeAccessIssue]
        if runner.finished:
            stop.add_note(
                f"This exception's `finished` holds the {len(runner.finished)} runs made."
            )
        raise


def _distinct(events: list[Placed]) -> list[Placed]:
    """Events under one forcing, such as two gauges' records, share a run."""
    return [x for k, x in enumerate(events) if not any(same_forcing(x, y) for y in events[:k])]


@in_float64
def _round(
    calibration: Calibration,
    runner: SimulatorCalls,
    spare: int,
    batch: int,
    tolerance: float,
    seed: int,
    bar: Progress,
) -> Calibration | Refinement:
    """Check the best fit. Then either end, or make the rest of a batch and calibrate again."""
    solution, runs, params = calibration._solution, calibration.emulator.runs, calibration.params
    events = at_best(solution)
    fitted = [event for event in events if not event.held_back]
    known = [(event, known_run(runs, params, event)) for event in _distinct(fitted)]
    made = [Request(params, event) for event, outputs in known if outputs is None]
    is_last = spare < max(len(made), 1)
    bar.note("choosing runs")
    others = [] if is_last else _others(calibration, min(batch, spare) - len(made), seed)
    if runner.batched:  # else the check comes first, since it may save the others
        made, others = made + others, []
    bar.note("simulating")
    outputs = runner(made, bar.update)
    known = [pair for pair in known if pair[1] is not None]
    known += [(x.event, run) for x, run in zip(made, outputs, strict=True) if x.params is params]

    def fit(event: Placed) -> EventFit:
        run = next(run for other, run in known if same_forcing(event, other))
        return event_fit(runs, params, event, run, simulated=True)

    error = _error(calibration, [fit(event) for event in fitted])
    if is_last or error < tolerance:
        rest = [x for x in _distinct(events) if not any(same_forcing(x, y) for y, _ in known)]
        known += zip(rest, runner([Request(params, x) for x in rest], bar.update), strict=True)
        fits = tuple(map(fit, events))
        if failed := [each.name for each in fits if np.isnan(each.outputs).all()]:
            warn(f"The simulator failed at the best fit in {failed}, so those scores are NaN.")
        if cut := [each.name for each in fits if ends_early(each) and each.name not in failed]:
            warn(
                f"At the best fit the simulator ends before the last measurement of {cut}, so "
                "those scores cover only a part."
            )
        first = next(each for each in fits if not each.held_back)
        scores = first.outputs, pooled_efficiency(fits), fits, error, error < tolerance
        return Refinement(calibration, *scores, joined(runs, made, outputs), len(runner.finished))
    made, outputs = made + others, outputs + runner(others, bar.update)
    if all(np.isnan(run).all() for run in outputs):
        raise RuntimeError(
            f"The simulator failed at all {len(made)} parameter sets of a batch, the first being "
            f"{made[0].params}. Mend it, or narrow `bounds`."
        ) from runner.failure
    bar.note("fitting and calibrating again")
    return extended(calibration, joined(runs, made, outputs), progress=False)


def _others(calibration: Calibration, count: int, seed: int) -> list[Request]:
    """Each further parameter set gets one event, in turn: that teaches more than all for a few."""
    if count < 1:
        return []
    solution, requests = calibration._solution, []
    for turn, values in enumerate(propose(solution, count, seed, with_best=False)):
        events = _distinct(solution.corrected(values.multipliers))
        place = (turn + len(calibration.emulator.runs)) % len(events)
        requests.append((place, Request(values.params, events[place])))
    return [request for _, request in sorted(requests, key=lambda pair: pair[0])]


def _error(calibration: Calibration, real: list[EventFit]) -> float:
    misfit, fits = calibration._solution.problem.misfit, calibration.events
    measured, transform = misfit.measured, misfit.transform(calibration._solution.best)
    simulated, emulated = (
        np.concatenate([x.predicted for x in each if not x.held_back]).reshape(measured.known.shape)
        for each in (real, fits)
    )
    if any(np.isnan(each.predicted).all() for each in real):
        return np.inf
    weight = transform.slope(np.nan_to_num(simulated)) / measured.size(transform)
    error, left = (
        np.sqrt(np.nanmean((weight * (simulated - other)) ** 2))
        for other in (emulated, measured.values)
    )
    return float(error / max(left, _PERFECT_FIT))
