"""Simulating a survey: whole, or in windows about its fitted events, each with a lead-in."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._files import ForcingRecords
from ..._observations import Gauges, Placed
from ..._runs import Clock
from ..._simulators import Campaign, Failure, Series, simulate_series
from .observations import Observations

_LEAD_INS = (1, 3, 9)  # days, or else lengths of an event
_MOST_SIMULATED = 0.5  # of the record; beyond it, windows save too little for the data they lose


class Simulated(NamedTuple):
    """For each parameter set. `outputs` are NaN outside the windows, and where a run failed."""

    outputs: Float[np.ndarray, "n N p"]
    failures: list[Failure]


class Windowing(NamedTuple):
    """`rows` are the first and last of the weather for each window; none for the whole record."""

    observations: Observations
    rows: Sequence[tuple[int, int]] = ()
    lead_in: float = 0.0

    @property
    def fitted(self) -> Placed:
        return self.observations.fitted(in_events=bool(self.rows))

    @property
    def spans(self) -> Float[np.ndarray, "count 2"]:
        period = self.observations.period
        return (
            _edges(self.observations)[np.array(self.rows)]
            if self.rows
            else period.edges[None, [0, -1]]
        )

    @property
    def share(self) -> float:
        """Of the record's time."""
        return float(np.diff(self.spans).sum() / np.ptp(self.observations.period.edges))

    def forcing(self, count: int) -> ForcingRecords | None:
        """For `count` parameter sets, each repeated for every window."""
        survey = self.observations.survey
        cuts = [cut for rows in self.rows or [()] if (cut := survey.forcing(*rows))]
        if not cuts:
            return None
        return cuts[0]._replace(is_by_run=True, records=[cut.records[0] for cut in cuts] * count)

    def simulate(
        self, campaign: Campaign, names: Sequence[str], params: np.ndarray, *, retry: bool = False
    ) -> Simulated:
        period, runs, spans = self.observations.period, self.observations.runs, self.spans
        sets = dict(zip(names, np.repeat(params, len(spans), axis=0).T, strict=True))
        results = simulate_series(campaign, sets, self.forcing(len(params)), retry=retry)
        outputs = np.full((len(params), len(period.times), len(runs.output_names)), np.nan)
        for place, series in enumerate(results):
            if isinstance(series, Series):
                row, (begin, end) = place // len(spans), spans[place % len(spans)]
                steps = slice(*period.edges.searchsorted([begin, end + 1e-9 * abs(end)]) - [0, 1])
                outputs[row, steps] = series.at(period.times[steps] - begin + runs.start)
        return Simulated(outputs, [x for x in results if isinstance(x, Failure)])

    def read(self, outputs: Float[np.ndarray, "N p"]) -> Float[np.ndarray, "M p"]:
        """What the gauges would have measured of `outputs`, in the rows of `fitted`."""
        return Gauges.of([self.fitted]).read_with_gaps(outputs[None])


def shorter_windows(observations: Observations) -> Iterator[Windowing]:
    """With ever longer lead-ins, while they save enough."""
    period, weather = observations.period, observations.survey.weather
    spans = observations.spans[[not each.held_back for each in observations.events]]
    if weather is None or not weather.values.size or not len(spans):
        return
    edges = _edges(observations)
    # A window begins on a step of the results too, so that it reports at the same times.
    nearest = period.edges[
        period.edges.searchsorted(edges - 1e-6 * np.diff(edges).min()).clip(max=len(period.times))
    ]
    shared = np.flatnonzero(abs(nearest - edges) < 1e-4 * np.diff(edges).min())
    length = float(np.median(np.diff(spans)))
    day = 86_400 / (period.clock.seconds or np.inf)
    unit = day if np.diff(period.edges).max() < day else length
    for lead_in in unit * np.array(_LEAD_INS):
        rows: list[tuple[int, int]] = []
        for begin, end in sorted(spans.tolist()):
            first = shared[max(edges[shared].searchsorted(begin - lead_in, "right") - 1, 0)]
            later = shared[edges[shared] >= end - 1e-9 * abs(end)]
            last = later[0] if len(later) else len(edges) - 1
            if rows and first <= rows[-1][1]:
                first, last = rows[-1][0], max(last, rows.pop()[1])
            rows.append((int(first), int(last)))
        windows = Windowing(observations, rows, float(lead_in))
        if windows.share > _MOST_SIMULATED:
            return
        yield windows


def _edges(observations: Observations) -> np.ndarray:
    """The weather's, on the clock of the results."""
    weather = observations.survey.weather
    assert weather is not None
    return Clock(observations.period.clock.unit).convert(weather.edges, Clock(weather.clock.unit))
