"""How well a series matches one event's measurements, in the terms of hydrology."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._observations import Gauges, Placed
from .._runs import Clock, Runs, efficiency


@dataclass(frozen=True, repr=False, eq=False)
class EventFit:
    """The measurements of one event beside the emulator or the simulator.

    Each score has a value for each output. It is NaN if the output was not measured or the score
    is undefined, as the NSE of a constant series is.

    Attributes:
        name: The event's name.
        held_back: Whether the event was only scored.
        simulated: Whether `outputs` come from the simulator, and not from the emulator.
        params: The parameter set that gave `outputs`.
        measured_as: "instant", "mean" or "total", for each output.
        times: The times of the measurements that were used.
        observed: Those measurements.
        predicted: What the gauges would have measured of `outputs`.
        begins: The beginning of the interval that each value covers, or NaN for an instant.
        start: The time at which the event begins.
        step_times: The end of each of its steps.
        outputs: The outputs at those steps.
        forcing: The forcing at those steps, with its storm multipliers applied.
        clock: The `unit`, `origin` and `calendar` of the times.
        nse: The Nash-Sutcliffe efficiency.
        kge: The Kling-Gupta efficiency.
        peak_error: Predicted minus measured peak, as a share of the measured one.
        volume_error: Predicted minus measured volume, as a share of the measured one.
        peak_time_error: How much later than the measured peak the predicted one comes.

    Example:
        >>> [fit] = calibration.events
        >>> print(fit.name, fit.kge[0] > 0.95)
        event1 True
    """

    name: str
    held_back: bool
    simulated: bool
    params: Float[np.ndarray, " d"]
    measured_as: tuple[str, ...]
    times: Float[np.ndarray, " M"]
    observed: Float[np.ndarray, "M *p"]
    predicted: Float[np.ndarray, "M *p"]
    begins: Float[np.ndarray, "M *p"]
    start: float
    step_times: Float[np.ndarray, " N"]
    outputs: Float[np.ndarray, "N *p"]
    forcing: Float[np.ndarray, "N k"] | None
    clock: Clock
    nse: Float[np.ndarray, " p"]
    kge: Float[np.ndarray, " p"]
    peak_error: Float[np.ndarray, " p"]
    volume_error: Float[np.ndarray, " p"]
    peak_time_error: Float[np.ndarray, " p"]

    def __repr__(self) -> str:
        nse, kge = (np.round(score, 4).tolist() for score in (self.nse, self.kge))
        return f"EventFit({self.name}{', held back' * self.held_back}, NSE {nse}, KGE {kge})"


def pooled_efficiency(
    fits: Sequence[EventFit], *, with_held_back: bool = False
) -> Float[np.ndarray, " p"]:
    """The NSE of each output over all the `fits`, and by default only those not held back."""
    counted = [fit for fit in fits if with_held_back or not fit.held_back]
    pairs = np.concatenate([[fit.predicted, fit.observed] for fit in counted], axis=1)
    return efficiency(*np.atleast_3d(pairs))


def ends_early(fit: EventFit) -> bool:
    """Whether the run lacks a value where one was measured."""
    return bool((np.isnan(fit.predicted) & ~np.isnan(fit.observed)).any())


def event_fit(runs: Runs, params: Any, event: Placed, outputs: Any, *, simulated: bool) -> EventFit:
    """`outputs` may be padded beyond the event's end."""
    period, shape = event.period, (-1, *runs.outputs.shape[2:])
    outputs = np.array(outputs[: len(period.times)], float).reshape(len(period.times), -1)
    predicted = np.where(event.known, Gauges.of([event]).read_with_gaps(outputs[None]), np.nan)
    scores = [_scores(event, column, series) for column, series in enumerate(predicted.T)]
    return EventFit(
        event.name,
        event.held_back,
        simulated,
        params,
        event.measured_as,
        event.times,
        event.values.reshape(shape),
        predicted.reshape(shape),
        event.begins.reshape(shape),
        period.start,
        period.times,
        outputs.reshape(shape),
        runs.forcing if period.forcing is None else period.forcing,
        period.clock,
        efficiency(predicted, event.values),
        *np.transpose(scores),
    )


def _scores(event: Placed, column: int, predicted: np.ndarray) -> list[float]:
    """KGE, and the errors of peak, volume and time to peak."""
    used = ~np.isnan(predicted)
    if not used.any():
        return [np.nan] * 4
    ours, theirs, times = predicted[used], event.values[used, column], event.times[used]
    weights = (event.lengths / event.divisors)[used, column]
    if not weights.any():
        halves = np.diff(times) / 2
        weights = np.append(halves, 0) + np.append(0, halves)

    def over(top: Any, bottom: Any) -> float:
        return float(top / bottom) if bottom else np.nan

    varies = np.ptp(theirs) > 0
    covariance = np.mean((ours - ours.mean()) * (theirs - theirs.mean()))
    correlation = over(covariance, ours.std() * theirs.std()) if np.ptp(ours) else 0.0
    ratios = correlation, over(ours.std(), theirs.std()), over(ours.mean(), theirs.mean())
    return [
        1 - float(np.linalg.norm(np.subtract(ratios, 1))) if varies else np.nan,
        over(ours.max() - theirs.max(), abs(theirs.max())),
        over(weights @ (ours - theirs), abs(weights @ theirs)),
        times[ours.argmax()] - times[theirs.argmax()] if varies else np.nan,
    ]
