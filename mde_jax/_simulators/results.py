"""The recorded runs of a campaign, judged against each other."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .disk import tail
from .folder import Folder, Manifest
from .series import Series
from .supervisor import LOG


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
    """`good` and `failed` go by position in the manifest; a run in neither is still to do.

    Whether a run stopped early is decided here and not recorded, since without `times` only
    the other runs show it.
    """

    def __init__(self, folder: Folder, manifest: Manifest, end: float = -np.inf) -> None:
        self.manifest = manifest
        records = {i: r for i in range(len(manifest.run_names)) if (r := folder.record(i))}
        series = {i: folder.series(i) for i, record in records.items() if not record.failure}
        reasons = {i: record.failure for i, record in records.items() if record.failure}
        reasons |= _misfits(series, manifest.times, end)
        self.good = {i: one for i, one in series.items() if i not in reasons}
        self.failed = {
            i: Failure(manifest.run_names[i], reasons[i], folder.run(i) / records[i].attempt / LOG)
            for i in sorted(reasons)
        }
        self.example = next(iter((self.good or series).values()), None)

    def times(self) -> Float[np.ndarray, " N"]:
        """The job's, or else the commonest grid, or else the finest."""
        if self.manifest.times is not None:
            return np.array(self.manifest.times)
        grids = Counter(one.times.astype(float).tobytes() for one in self.good.values())
        return np.frombuffer(max(grids, key=lambda grid: (grids[grid], len(grid)))).copy()

    def outputs(
        self, indices: list[int], times: Float[np.ndarray, " N"], count: int = 1
    ) -> Float[np.ndarray, "n N *p"]:
        """NaN for a failed run. `count` is the number of outputs if no run shows it."""
        count = len(self.example.names) if self.example else count
        outputs = np.full((len(indices), len(times), count), np.nan)
        for row, index in enumerate(indices):
            if index in self.good:
                outputs[row] = self.good[index].at(times)
        return outputs[..., 0] if count == 1 else outputs


def _misfits(series: dict[int, Series], times: list[float] | None, end: float) -> dict[int, str]:
    if not series:
        return {}
    [(names, _)] = Counter(one.names for one in series.values()).most_common(1)
    end = max(end, times[-1] if times else max(one.times[-1] for one in series.values()))
    reasons = {}
    for index, one in series.items():
        if one.names != names:
            reasons[index] = f"gave the outputs {list(one.names)}, unlike the others {list(names)}"
        elif one.stops_before(end):
            reasons[index] = f"stopped at time {one.times[-1]:g}, before {end:g}"
    return reasons
