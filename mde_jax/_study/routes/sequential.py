"""The local search of a study: from the user's values to the best fit, one run at a time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import Progress, progress_bar
from ..._calibration import Estimate, FitTarget, NormalPrior, Search, box_cox, first_points
from ..._runs import Clock
from ..._simulators import Campaign, Failure
from ..logger import Logger
from ..plan import Plan
from ..records.observations import Observations
from ..records.windows import Simulated, Windowing, shorter_windows
from ..steps.calibrating import error_model

_LEAD_IN_ERROR = 0.05  # of a gauge's standard deviation; at 0.12, slow inflow passed for sewage
_MOST_CHECKS = 3
_LEAST_BUDGET, _BUDGET_A_PARAMETER = 10, 3

Params = Float[np.ndarray, "n d"]


class Found(NamedTuple):
    """`after` has the continuous run of each survey, and `tried` every set that was simulated."""

    estimate: Estimate
    after: list[Simulated]
    tried: Params
    method: str


class _Descent(NamedTuple):
    """`is_confirmed` if the last continuous run hardly changed the fit."""

    best: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "f f"]
    tried: Params
    is_settled: bool
    is_confirmed: bool


class LocalSearch:
    """Windows differ a little from the continuous run. That difference is measured at the user's
    values and again at the best fit, and is allowed for, so the fit is the continuous run's.
    """

    def __init__(
        self, plan: Plan, campaign: Campaign, prior: NormalPrior, observed: Sequence[Observations]
    ) -> None:
        self.plan, self.campaign, self.prior = plan, campaign, prior
        self.whole = [Windowing(each) for each in observed]
        self.windows = [each for each in self.whole if len(each.fitted.times)]
        fitted = [each.fitted for each in self.windows]
        self._transform = box_cox(observed[0].runs, fitted, error_model(plan.calibrate))
        self._sets: set[tuple[bytes, bool]] = set()  # each run, in windows or continuously
        self._lengths: dict[tuple[bytes, str, float, float], float] = {}
        self._last = 0

    def continuous(self, params: np.ndarray, windows: Sequence[Windowing] = ()) -> list[Simulated]:
        """One run of each whole record."""
        whole = [Windowing(each.observations) for each in windows] or self.whole
        return [self._simulate(each, params[None]) for each in whole]

    def shorten(self, logger: Logger) -> None:
        """Takes the first windows that agree with the continuous run, at the user's values."""
        start = self.prior.start
        for place, whole in enumerate(self.windows):
            [continuous] = self._simulate(whole, start[None]).outputs
            for windows in shorter_windows(whole.observations):
                [outputs] = self._simulate(windows, start[None]).outputs
                errors = windows.read(outputs) - windows.read(continuous)
                error = _largest_share(errors, windows.fitted.values)
                lead_in = _in_words(windows.lead_in, whole.observations.period.clock)
                logger.say(
                    f"With a lead-in of {lead_in}, windows about the fitted events differ from the "
                    f"continuous run by {error:.1%} of a gauge's spread"
                    + (
                        f". They are {windows.share:.0%} of the record."
                        if error <= _LEAD_IN_ERROR
                        else ", which is too much."
                    )
                )
                if error <= _LEAD_IN_ERROR:
                    self.windows[place] = windows
                    break

    def run_design(self, params: Params, *, retry: bool) -> list[Failure]:
        return [x for each in self.windows for x in self._simulate(each, params, retry).failures]

    def search(self, design: Params, before: np.ndarray, logger: Logger) -> Found:
        prior, budget = self.prior, self.plan.refine.budget
        budget = budget or _LEAST_BUDGET + _BUDGET_A_PARAMETER * int(prior.free.sum())
        self._last = len(self._sets) + budget - 1  # the run at the user's values counts too
        with progress_bar("Searching", None, logger.progress, " runs") as bar:
            found = self._descend(np.vstack([prior.start, design]), bar)
            around = first_points(prior.points(found.best), prior.box)
            if not found.is_confirmed and self._spare > len(around):
                logger.say("The windows mislead the search, so it goes on with the whole record.")
                self.windows = [Windowing(each.observations) for each in self.windows]
                found = self._descend(np.vstack([found.best, prior.params(around)]), bar)
        after = self.continuous(found.best)
        converged = found.is_settled and found.is_confirmed
        estimate = prior.estimate(found.best, found.covariance, before, converged)
        return Found(estimate, after, found.tried, self._method())

    def _descend(self, design: Params, bar: Progress) -> _Descent:
        """From the runs at `design`, whose first has been run continuously too."""
        prior, tried, best = self.prior, list(design), design[0]
        search = Search(prior.box, prior.points(design), self._values(design))
        if np.isnan(search.values[0]).any():
            raise ValueError(
                "At the model's own values, the simulator has no result for some of the times that "
                "were measured. Check that it runs to the end of the record. If it stops early by "
                'itself, give other values as `before`, or set `search = "global"`.'
            )

        def simulate(points: np.ndarray) -> np.ndarray:
            tried.extend(params := prior.params(points))
            values = self._values(params)
            bar.update(len(params))
            return values

        is_cut = any(each.rows for each in self.windows)
        checks = checked = 0
        while True:
            spare = max(self._spare - is_cut, 0)  # one is kept for the last continuous run
            target = self._target(best)
            step = search.run(target, simulate, spare, self.plan.refine.batch or 1)
            is_confirmed = not is_cut or search.is_as_good(target, step, checked)
            best, checked = tried[step.best], step.best
            if is_confirmed or not spare or checks == _MOST_CHECKS:
                return _Descent(
                    best, step.covariance, np.array(tried), search.converged, is_confirmed
                )
            checks += 1

    @property
    def _spare(self) -> int:
        return self._last - len(self._sets)

    def _simulate(self, windows: Windowing, params: Params, retry: bool = False) -> Simulated:
        for row in params:
            self._sets.add((row.tobytes(), bool(windows.rows)))
            for begin, end in windows.spans.tolist():
                self._lengths[row.tobytes(), windows.observations.survey.name, begin, end] = (
                    end - begin
                )
        return windows.simulate(self.campaign, self.prior.space.names, params, retry=retry)

    def _flat(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """From the rows of each survey's fitted measurements to one gauge after the other."""
        known = np.concatenate([each.fitted.known for each in self.windows])
        return self._transform.forward(np.concatenate(tables)).T[known.T]

    def _read(self, runs: Sequence[Simulated], row: int = 0) -> np.ndarray:
        pairs = zip(self.windows, runs, strict=True)
        return self._flat([windows.read(each.outputs[row]) for windows, each in pairs])

    def _values(self, params: Params) -> Float[np.ndarray, "n M"]:
        runs = [self._simulate(each, params) for each in self.windows]
        return np.array([self._read(runs, row) for row in range(len(params))])

    def _target(self, params: np.ndarray) -> FitTarget:
        """What the windows must give near `params`, for the continuous run to fit."""
        fitted = [each.fitted for each in self.windows]
        lacking = self._read(self.continuous(params, self.windows)) - self._values(params[None])[0]
        ends = np.cumsum([0, *np.concatenate([each.known for each in fitted]).sum(axis=0)]).tolist()
        gauges = [slice(*pair) for pair in pairwise(ends) if pair[0] < pair[1]]
        objective: Any = self.plan.calibrate.objective or "likelihood"
        return FitTarget(
            self._flat([x.values for x in fitted]) - np.nan_to_num(lacking), gauges, objective
        )

    def _method(self) -> str:
        record = sum(np.ptp(each.observations.period.edges) for each in self.whole)
        count = len({row for row, _ in self._sets})
        return (
            f"The simulator was run for {count} parameter sets, which together took as long as "
            f"{sum(self._lengths.values()) / record:.1f} runs of the whole record."
        )


def _largest_share(errors: np.ndarray, measured: np.ndarray) -> float:
    """Of any gauge's RMS error to its standard deviation; infinite if a run failed."""
    shares = [0.0]
    for error, values in zip(errors.T, measured.T, strict=True):
        if (known := ~np.isnan(values)).any() and (size := np.sqrt(np.mean(error[known] ** 2))):
            shares.append(size / values[known].std() if np.ptp(values[known]) else np.inf)
    return float(np.nan_to_num(np.max(shares), nan=np.inf, posinf=np.inf))


def _in_words(length: float, clock: Clock) -> str:
    return f"{length * clock.seconds / 3600:g} h" if clock.seconds else clock.duration(length)
