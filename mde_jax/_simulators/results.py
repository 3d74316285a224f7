"""The recorded runs of a campaign, judged against each other."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._base import warn
from .._runs import ROUNDING, Clock, even_step
from .folder import Folder, Manifest
from .forcing import covering, job_edges
from .series import Series
from .supervisor import LOG, tail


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
    """`good`, `failed` and `forcing` go by position in the manifest.

    A run that is neither good nor failed is still to do. Whether a run stopped early is decided
    here and not recorded, since without `times` only the other runs show it.
    """

    def __init__(self, folder: Folder, manifest: Manifest, end: float = -np.inf) -> None:
        self.folder, self.manifest, load = folder, manifest, cache(folder.forcing)
        records = {i: r for i in range(len(manifest.run_names)) if (r := folder.record(i))}
        self.forcing = {
            i: load(key) for i, key in enumerate(manifest.forcings) if key and i in records
        }
        series = {i: folder.series(i) for i, record in records.items() if not record.failure}
        reasons = {i: record.failure for i, record in records.items() if record.failure}
        reasons |= self._misfits(series, end)
        self.good = {i: one for i, one in series.items() if i not in reasons}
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
            own = (one for index, one in self.good.items() if index not in self.forcing)
            grids = Counter(one.times.astype(float).tobytes() for one in own)
            return np.frombuffer(max(grids, key=lambda grid: (grids[grid], len(grid)))).copy()
        good = [index for index in indices if index in self.good] or forced
        longest, edges = max(good, key=self._end), job_edges(self.manifest)
        if self.manifest.times is None and longest in self.good:
            start, times = self.forcing[forced[0]].edges[0], self.good[longest].times
            edges = np.append(start, times[times > start])
            # Steps stay even before a report that begins late.
            if len(edges) > 2 and (step := even_step(edges[1:])):
                early = np.arange(edges[1] - step, start + ROUNDING * step, -step)[::-1]
                edges = np.insert(edges, 1, early)
        return covering(
            self.forcing[longest].edges if edges is None else edges, self._end(longest)
        )[1:]

    def outputs(
        self, indices: list[int], times: Float[np.ndarray, " N"], count: int = 1
    ) -> Float[np.ndarray, "n N p"]:
        """NaN for a failed run. `count` is the number of outputs if no run shows it."""
        count = len(self.example.names) if self.example else count
        outputs = np.full((len(indices), len(times), count), np.nan)
        for row, index in enumerate(indices):
            if index in self.good:
                outputs[row] = self.good[index].at(times)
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
            listed = "\n".join(map(str, failed[:5]))
            warn(f"{len(failed)} of {len(indices)} runs failed; {fate}.\n{listed}")

    def nothing_good(self, indices: list[int]) -> RuntimeError:
        if failed := [self.failed[index] for index in indices if index in self.failed]:
            return RuntimeError(
                f"Every run failed. Mend the job, or retry. The first:\n{failed[0]}"
            )
        return RuntimeError(f"No run in {self.folder.path} has finished yet. Run the campaign.")

    def _end(self, index: int) -> float:
        return (self.forcing[index].edges if index in self.forcing else self.good[index].times)[-1]

    def _misfits(self, series: dict[int, Series], end: float) -> dict[int, str]:
        if not series:
            return {}
        [(names, _)] = Counter(one.names for one in series.values()).most_common(1)
        ends = [one.times[-1] for index, one in series.items() if index not in self.forcing]
        end = max(end, *(self.manifest.times or [*ends, -np.inf]))
        reasons = {}
        for index, one in series.items():
            own = self._end(index) if index in self.forcing else end
            if one.names != names:
                reasons[index] = (
                    f"gave the outputs {list(one.names)}, unlike the others {list(names)}"
                )
            elif one.stops_before(own):
                reasons[index] = f"stopped at time {one.times[-1]:g}, before {own:g}"
        return reasons
