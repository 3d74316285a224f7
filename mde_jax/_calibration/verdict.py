"""Whether a calibration can be trusted, and why not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._runs import Runs, is_like, listed
from .estimate import Estimate
from .scores import EventFit, ends_early, pooled_efficiency

_NOTICEABLE = 0.01  # of the mean NSE
_LONGEST_SHIFT, _MOST_SHIFTS = 25 * 3600, 300  # seconds: a wrong day, and summer time as well
_SHIFT_GAIN = 0.5  # of the misfit


class Criteria(NamedTuple):
    """At each gauge, a `share` of the events must meet the first three. Errors are shares."""

    nse: float
    peak: tuple[float, float]
    volume: tuple[float, float]
    share: float
    continuity: float


class Acceptance(NamedTuple):
    """Of the events in which `output` was measured, `met` of `count` meet the criterion."""

    output: str
    criterion: str
    met: int
    count: int
    is_accepted: bool


class Verdict(NamedTuple):
    """`faults` spoil a calibration, `doubts` call for care, and `notes` only limit it."""

    faults: list[str]
    doubts: list[str]
    notes: list[str]
    acceptance: list[Acceptance]

    @property
    def headline(self) -> str:
        if self.faults:
            return "Verdict: this calibration cannot be trusted."
        if self.doubts:
            return "Verdict: use this calibration with care."
        return "Verdict: this calibration can be trusted."

    @property
    def reasons(self) -> list[str]:
        return [*self.faults, *self.doubts, *self.notes]


class Compared(NamedTuple):
    """The same periods before and after calibration."""

    before: Sequence[EventFit]
    after: Sequence[EventFit]


def judge(
    runs: Runs,
    estimate: Estimate,
    events: Compared,
    records: Compared,
    criteria: Criteria,
    continuity: Mapping[str, float],
) -> Verdict:
    """`records` are whole, and hold the `events`; without any, the events are all there is."""
    whole = records if records.after else events
    faults = [*_failures(runs, whole), *_time_shifts(runs, whole), *_losses(events)]
    acceptance = list(_acceptance(runs, events.after, criteria))
    doubts = [
        f"At {each.output!r}, only {each.met} of {each.count} events have {each.criterion}."
        for each in acceptance
        if not each.is_accepted
    ]
    if not estimate.converged:
        doubts.append("The search had not come to rest. Raise `budget`, or `steps`.")
    if estimate.at_bounds:
        doubts.append(
            f"{listed(estimate.at_bounds)} ended on a bound. Widen the range if that is plausible; "
            "otherwise the parameter makes up for a fault in the model or in the data."
        )
    doubts += [
        f"The calibrated model's continuity error of {what} is {error:.1%}. Shorten its time step."
        for what, error in continuity.items()
        if abs(error) > criteria.continuity
    ]
    if not all(fit.simulated for fit in whole.after):
        doubts.append("The best fit has not been checked on the simulator itself.")
    notes = []
    if not any(fit.held_back for fit in events.after):
        notes.append("No event was held back, so all scores are on measurements that were fitted.")
    if estimate.unidentified:
        notes.append(f"The measurements say little about {listed(estimate.unidentified)}.")
    return Verdict(faults, doubts, notes, acceptance)


def _failures(runs: Runs, whole: Compared) -> Iterator[str]:
    if any(np.isnan(fit.predicted).all() for fit in whole.after):
        yield "The simulator failed at the best fit. See its log, and narrow the bounds."
    elif any(map(ends_early, whole.after)):
        yield (
            "At the best fit the simulator ends before the last measurement, so its scores cover "
            "only a part. Narrow the bounds, or leave the later measurements out."
        )
    scores = pooled_efficiency(whole.after, with_held_back=True)
    for name, nse in zip(runs.output_names, scores, strict=True):
        if nse < 0:
            yield (
                f"At {name!r} the calibrated model is worse than the mean of the measurements "
                f"(NSE {nse:.2f}). Check the gauge's place, unit and clock, and the forcing."
            )


def _losses(events: Compared) -> Iterator[str]:
    pairs = [(old, new) for old, new in zip(*events, strict=True) if old.simulated == new.simulated]
    for held_back, kind, mend in (
        (False, "fitted", "Raise `budget`, and check that the bounds hold the model's own values."),
        (True, "held-back", "Fit to more events, or fix parameters that they do not determine."),
    ):
        if chosen := [pair for pair in pairs if pair[1].held_back == held_back]:
            sides = zip(*chosen, strict=True)
            before, after = (pooled_efficiency(fits, with_held_back=True) for fits in sides)
            if np.nansum(after - before) < -_NOTICEABLE * np.isfinite(after - before).sum():
                loss = f"In the {kind} events the calibrated model has a lower NSE than before."
                yield f"{loss} {mend}"


def _time_shifts(runs: Runs, whole: Compared) -> Iterator[str]:
    """Calibration bends a model towards a wrong clock, so the one before is tried too."""
    clock = whole.after[0].clock
    for column, name in enumerate(runs.output_names):
        series = [[_measured(fit, column) for fit in fits] for fits in whole]
        steps = np.concatenate([np.diff(np.unique(times)) for times, *_ in series[1]])
        if len(steps) < 20:
            continue
        step, span = np.median(steps), max(np.ptp(x[0]) for x in series[1] if len(x[0]))
        longest = min(span / 4, max(_LONGEST_SHIFT / (clock.seconds or np.inf), 3 * step))
        count = int(longest / step)
        multiples = np.unique(np.geomspace(1, max(count, 1), _MOST_SHIFTS).round())
        shifts = step * np.concatenate([multiples, -multiples])
        misfits = np.array([[_misfit(each, shift) for shift in shifts] for each in series])
        if misfits.min() < _SHIFT_GAIN * min(_misfit(each, 0) for each in series):
            shift = shifts[misfits.min(axis=0).argmin()]
            yield (
                f"The measurements of {name!r} are {clock.duration(float(f'{abs(shift):.4g}'))} "
                f"{'late' if shift > 0 else 'early'} against the model: shifted in time, they fit "
                "far better. Check the clocks of gauge and forcing, summer time and `time_zone`."
            )


def _measured(fit: EventFit, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    observed, predicted = (x.reshape(len(x), -1)[:, column] for x in (fit.observed, fit.predicted))
    known = ~np.isnan(observed + predicted)
    return fit.times[known], observed[known], predicted[known]


def _misfit(series: list[tuple[np.ndarray, np.ndarray, np.ndarray]], shift: float) -> float:
    """1 - r^2, which takes no notice of a wrong size."""
    pairs = [[y, np.interp(t - shift, t, x)] for t, y, x in series if len(t)]
    observed, predicted = np.concatenate(pairs, axis=1) if pairs else np.zeros((2, 1))
    if not (np.ptp(observed) and np.ptp(predicted)):
        return 1.0
    return max(1 - max(np.corrcoef(observed, predicted)[0, 1], 0) ** 2, 1e-6)


def has_volume(unit: str) -> bool:
    return not (unit and (is_like(unit, "m") or is_like(unit, "K")))


def _acceptance(runs: Runs, fits: Sequence[EventFit], criteria: Criteria) -> Iterator[Acceptance]:
    for column, (name, unit) in enumerate(zip(runs.output_names, runs.output_units, strict=True)):
        tests = {f"an NSE of {criteria.nse:g} or more": ("nse", (criteria.nse, np.inf))}
        # Shares of a peak or a volume mean nothing for a series that swings about zero.
        values = np.concatenate([_measured(fit, column)[1] for fit in fits])
        if len(values) and values.min() > -0.1 * values.max():
            words = "a {} within {:+.0%} and {:+.0%}".format
            tests[words("peak", *criteria.peak)] = "peak_error", criteria.peak
            if has_volume(unit):
                tests[words("volume", *criteria.volume)] = "volume_error", criteria.volume
        for criterion, (score, (lower, upper)) in tests.items():
            scores = np.array([getattr(fit, score)[column] for fit in fits])
            if count := int(np.isfinite(scores).sum()):
                met = int(((lower <= scores) & (scores <= upper)).sum())
                yield Acceptance(name, criterion, met, count, met >= criteria.share * count)
