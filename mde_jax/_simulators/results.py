"""The recorded runs of a campaign, judged against each other."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._base import warn
from .._runs import ROUNDING, Clock, even_step, listed
from .folder import Folder, Manifest
from .forcing import covering, job_edges
from .jobs.series import Series
from .workers.supervisor import LOG, tail


@dataclass(frozen=True)
class Failure:
    """A failed run. The simulator's own files are in `work`, beside `log_file`."""

    run: str
    reason: str
    log_file: Path

    @property
    def log(self) -> str:
        """The end of what the simulator printed."""
        return tail(self.log_file)

    def __str__(self) -> str:
        last = self.log.strip().splitlines()[-5:]
        return "\n    ".join([f"{self.run}: {self.reason} (log: {self.log_file})", *last])


class Results:
    """`good`, `short`, `failed` and `forcing` go by position in the manifest.

    A run that is neither good nor failed is still to do. `short` has a note on each good run that
    ended early. That is decided here and not recorded, since without `times` only the other runs
    show it.
    """

    def __init__(self, folder: Folder, manifest: Manifest, end: float = -np.inf) -> None:
        self.folder, self.manifest, load = folder, manifest, cache(folder.forcing)
        records = {i: r for i in range(len(manifest.run_names)) if (r := folder.record(i))}
        self.forcing = {
            i: load(key) for i, key in enumerate(manifest.forcings) if key and i in records
        }
        series = {i: folder.series(i) for i, record in records.items() if not record.failure}
        reasons = {i: record.failure for i, record in records.items() if record.failure}
        reasons |= _unlike_the_others(series)
        stops = self._early_stops({i: one for i, one in series.items() if i not in reasons}, end)
        reasons |= {i: note for i, note in stops.items() if self._is_empty(i, series[i])}
        self.good = {i: one for i, one in series.items() if i not in reasons}
        self.short = {i: note for i, note in stops.items() if i in self.good}
        self.failed = {
            i: Failure(manifest.run_names[i], reasons[i], folder.run(i) / records[i].attempt / LOG)
            for i in sorted(reasons)
        }
        self.example = next(iter((self.good or series).values()), None)

    @property
    def clock(self) -> Clock:
        labels, one = self.manifest.labels, self.example
        unit, origin = (one.time_unit, one.time_origin) if one else (None, None)
        return Clock(labels.time_unit or unit, labels.time_origin or origin)

    def times(self, indices: list[int]) -> Float[np.ndarray, " N"]:
        """The job's, or else the commonest grid, or else the finest; as long as any forcing."""
        forced = [index for index in indices if index in self.forcing]
        if not forced:
            if self.manifest.times is not None:
                return np.array(self.manifest.times)
            return self._commonest_grid()
        good = [index for index in indices if index in self.good] or forced
        longest, edges = max(good, key=self._reached), job_edges(self.manifest)
        end = max(map(self._end, good))
        if self.manifest.times is None and longest in self.good:
            start, times = self.forcing[forced[0]].edges[0], self.good[longest].times
            edges = np.append(start, times[times > start])
            # Steps stay even before a report that begins late.
            if len(edges) > 2 and (step := even_step(edges[1:])):
                early = np.arange(edges[1] - step, start + ROUNDING * step, -step)[::-1]
                edges = np.insert(edges, 1, early)
            if even_step(edges) is None:  # such steps cannot be continued past a cut-off
                end = self._reached(longest)
        return covering(self.forcing[longest].edges if edges is None else edges, end)[1:]

    def outputs(
        self, indices: list[int], times: Float[np.ndarray, " N"], count: int = 1
    ) -> Float[np.ndarray, "n N p"]:
        """NaN for a failed run, and after a run's end. `count` is p, if no run shows it."""
        count = len(self.example.names) if self.example else count
        outputs = np.full((len(indices), len(times), count), np.nan)
        for row, index in enumerate(indices):
            if one := self.good.get(index):
                own = times.searchsorted(one.times[-1], "right") + 1  # one more for rounding
                outputs[row, :own] = one.at(times[:own])
            if forcing := self.forcing.get(index):
                slack = ROUNDING * np.diff(forcing.edges).min()
                outputs[row, times > forcing.edges[-1] + slack] = np.nan
        return outputs

    def units(self) -> tuple[str, ...]:
        """Of the outputs."""
        one = self.example
        known = self.manifest.labels.output_units or tuple(one.units if one else ())
        return known if one is None or len(known) == len(one.names) else ("",) * len(one.names)

    def warn_of_failures(self, indices: list[int], fate: str) -> None:
        if failed := [self.failed[index] for index in indices if index in self.failed]:
            first = "\n".join(map(str, failed[:5]))
            warn(f"{len(failed)} of {len(indices)} runs failed; {fate}.\n{first}")

    def warn_of_early_ends(self, indices: list[int]) -> None:
        names = self.manifest.run_names
        if notes := [f"{names[i]}: {self.short[i]}" for i in indices if i in self.short]:
            first = "\n".join(notes[:5])
            warn(
                f"{len(notes)} of {len(indices)} runs ended early without an error. Each keeps the "
                f"values that it gave, and is NaN after them.\n{first}"
            )

    def nothing_good(self, indices: list[int]) -> RuntimeError:
        if failed := [self.failed[index] for index in indices if index in self.failed]:
            return RuntimeError(
                f"Every run failed. Mend the job, or retry. The first:\n{failed[0]}"
            )
        return RuntimeError(f"No run in {self.folder.path} has finished yet. Run the campaign.")

    def _end(self, index: int) -> float:
        return (self.forcing[index].edges if index in self.forcing else self.good[index].times)[-1]

    def _reached(self, index: int) -> float:
        return self.good[index].times[-1] if index in self.short else self._end(index)

    def _commonest_grid(self) -> Float[np.ndarray, " N"]:
        """Of the runs that lasted longest, however many others were cut off."""
        own = [one for index, one in self.good.items() if index not in self.forcing]
        end = max(one.times[-1] for one in own)
        whole = (one for one in own if not one.stops_before(end))
        grids = Counter(one.times.astype(float).tobytes() for one in whole)
        times = np.frombuffer(max(grids, key=lambda grid: (grids[grid], len(grid))))
        start = self.manifest.labels.start
        return times.copy() if start is None else times[times > start]

    def _early_stops(self, series: dict[int, Series], end: float) -> dict[int, str]:
        ends = [one.times[-1] for index, one in series.items() if index not in self.forcing]
        end = max(end, *(self.manifest.times or [*ends, -np.inf]))
        notes = {}
        for index, one in series.items():
            own = self._end(index) if index in self.forcing else end
            if one.stops_before(own):
                notes[index] = f"stopped at time {one.times[-1]:g}, before {own:g}"
        return notes

    def _is_empty(self, index: int, one: Series) -> bool:
        """Whether a run that ended early gave nothing beyond its initial state."""
        start = self.manifest.labels.start or 0.0
        if index in self.forcing:
            start = self.forcing[index].edges[0]
        first = next((time for time in self.manifest.times or () if time != start), -np.inf)
        return bool(one.times[-1] == start or one.times[-1] < first - ROUNDING * abs(first - start))


def _unlike_the_others(series: dict[int, Series]) -> dict[int, str]:
    counts = Counter(one.names for one in series.values())
    names = max(counts, key=lambda names: counts[names], default=())
    return {
        index: f"gave the outputs [{listed(one.names)}], unlike the others [{listed(names)}]"
        for index, one in series.items()
        if one.names != names
    }
