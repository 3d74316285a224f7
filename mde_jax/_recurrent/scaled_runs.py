"""The runs in the units of one kind of network, and networks' outputs in the user's."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base import progress_bar
from .data_statistics import swing
from .descent import Schedule, train
from .kinds import CONSERVING, FEEDBACK, STATE_SPACE, Kind, TrainingSettings, scales_of, schedule_of
from .network import DataStatistics, Network
from .recurrent import Family
from .training_data import Groups, TrainingData, length_groups, respond


class ScaledRuns:
    def __init__(self, kind: Kind, settings: TrainingSettings) -> None:
        self.kind, self.settings, self.scales = kind, settings, scales_of(kind, settings)
        centre, scale, level, size = self.scales
        drive, known = (settings.forcing - centre) / scale, ~np.isnan(settings.outputs)
        target = np.nan_to_num((settings.outputs - level) / size)
        self.spread = np.maximum(np.nanstd(settings.outputs, (0, 1)), 1e-3 * size)
        rest = drive[:, : max(settings.window, 1)].mean(axis=1)
        data = TrainingData(settings.unit, drive, rest, target, known, settings.width)
        self.data, self._groups = jax.tree.map(np.float32, data), length_groups(settings.lengths)
        length = sum(len(rows) * steps for rows, steps in self._groups) / len(drive)
        self.schedule = schedule_of(kind, settings, length)
        # Rates and gains go by powers of the parameters.
        is_warped = settings.is_flux or kind in (CONSERVING, STATE_SPACE)
        self.statistics = DataStatistics(
            warping=settings.warping * is_warped,
            steps=drive.shape[1],
            sources=settings.feeds,
            drive=(settings.rows.mean(axis=0) - centre) / scale,
            peaks=target.max(axis=(0, 1)),
            swing=swing(settings.forcing, settings.outputs) if kind is FEEDBACK else 0.0,
            is_flux=settings.is_flux,
            spun_up=settings.window > 0 and kind is not CONSERVING,
            switches=int(np.count_nonzero(settings.switches)),
        )

    def only(self, seen: Bool[np.ndarray, "#n #N"]) -> Groups:
        """Each run's RMSE is over the values that it has, in units of the outputs' spread."""
        data, groups = self.data._replace(weight=self.data.weight * seen[..., None]), []
        for rows, steps in self._groups:
            some = data.part(rows, steps)
            weight = some.weight / np.sqrt(some.weight.mean(axis=1, keepdims=True) + 1e-12)
            weight *= self.scales[-1] / self.spread
            groups.append(some._replace(weight=weight))
        return tuple(groups)

    def trained(
        self, verb: str, networks: list[Network], seen: list[Groups], schedule: Schedule
    ) -> list[Network]:
        what, total = f"{verb} {self.kind.words} networks", schedule.steps * len(networks)
        with progress_bar(what, total, self.settings.progress, " steps") as bar:
            return train(networks, seen, schedule, bar.update)

    def outputs(
        self, networks: list[Network], **changes: Any
    ) -> Float[np.ndarray, "members n N p"]:
        """For the runs with `changes` to their data. Padding repeats the last value."""
        data, (*_, level, size) = (
            self.data._replace(**jax.tree.map(np.float32, changes)),
            self.scales,
        )
        found = np.zeros((len(networks), *data.target.shape))
        with jax.enable_x64(False):
            for rows, steps in self._groups:
                some = data.part(rows, steps)
                found[:, rows, :steps] = [respond(each, some) for each in networks]
                found[:, rows, steps:] = found[:, rows, steps - 1 : steps]
        return level + size * found

    def mean_rmse(self, errors: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, " p"]:
        """Over the runs, in units of the outputs' spread. NaN marks a value that does not count."""
        squares = np.ma.masked_array(errors**2, np.isnan(errors)).mean(axis=1)
        return np.ma.sqrt(squares).mean(axis=0).filled(0) / self.spread + 1e-6

    def family(self, networks: list[Network], share: np.ndarray, lasting: np.ndarray) -> Family:
        stacked = jax.tree.map(lambda *parts: np.stack(parts).astype(float), *networks)
        arrays = jax.device_put((stacked, *self.scales, share, lasting))
        return Family(*arrays, columns=tuple(self.settings.columns.tolist()))  # pyright: ignore[reportCallIssue]
