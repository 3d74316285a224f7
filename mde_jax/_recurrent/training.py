"""Train the networks of one kind: each first without one fold, to score it, then on all runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base import progress_bar
from .._statistics import RunSeries, held_out, output_sizes
from .conserving import conserving_stores
from .data_statistics import swing
from .descent import Schedule, TrainingData, respond, train
from .feedback import feedback_stores
from .leaky import leaky_stores
from .network import DataStatistics, Network
from .recurrent import Family


class Kind(NamedTuple):
    """`work` caps steps x batch x length for each network."""

    words: str
    make: Callable[[DataStatistics, np.random.Generator], Network]
    schedule: Schedule
    work: float


LEAKY = Kind(
    "leaky",
    leaky_stores,
    Schedule(1200, 4, 0.01, matrix_rate=0.05, decay=0.05, slope_decay=0.5, rough=0.05),
    work=1.7e6,
)
FEEDBACK = Kind(
    "feedback",
    feedback_stores,
    Schedule(1200, 4, 0.02, matrix_rate=0.02, warping_rate=0.005, decay=0.02, slope_decay=0.2),
    work=1.2e6,
)
CONSERVING = Kind(
    "conserving",
    conserving_stores,
    Schedule(
        1000, 8, 0.12, warping_rate=0.02, slope_decay=0.02, slope_lasso=4e-3, relevance_lasso=2e-3
    ),
    work=4.7e6,
)
# Under one forcing, the differences between runs are the parameters' alone.
_SHARED_CONTRAST, _SHARED_LASSO, _SHARED_WORK = 3.0, 0.25, 0.6
_FEWEST_STEPS, _FEW_VALUES = 200, 2500


class TrainingSettings(NamedTuple):
    """The runs, with their columns in an order that does not depend on the user's.

    Attributes:
        columns, feeds: each column's place in the user's forcing, and whether it is a source.
        folds: of each run.
        effort: the share of the full training to do.
    """

    unit: Float[np.ndarray, "n d"]
    forcing: Float[np.ndarray, "n N k"]
    outputs: RunSeries
    columns: Int[np.ndarray, " k"]
    feeds: np.ndarray
    folds: Int[np.ndarray, " n"]
    width: Float[np.ndarray, "N 1 1"] | None
    window: int
    warping: Float[np.ndarray, " d"]
    is_shared: bool
    effort: float
    progress: bool


def _scales(kind: Kind, settings: TrainingSettings) -> tuple[np.ndarray, ...]:
    """The centre and scale of the forcing, and the level and size of the outputs."""
    forcing, outputs, feeds, axes = settings.forcing, settings.outputs, settings.feeds, (0, 1)
    level, size = np.nanmean(outputs, axes), np.nanstd(outputs, axes)
    if kind is CONSERVING:
        # A source counts in the intensity at which a typical drop falls.
        mean = forcing.mean(axes)
        scale = (forcing**2).mean(axes) / mean
        flux = np.mean((mean / scale)[feeds])
        return 0 * mean, np.where(feeds, scale, mean / flux), 0 * level, level / flux
    centre = forcing.mean(axes) * (not feeds.any())
    scale = np.sqrt(((forcing - centre) ** 2).mean(axes))
    scale = np.where(scale > 1e-9 * abs(centre), scale, np.where(centre != 0, abs(centre), 1))
    return centre, scale, level, np.where(size > 1e-9 * abs(level), size, 1e-9 * abs(level) + 1e-12)


def _schedule(kind: Kind, settings: TrainingSettings) -> Schedule:
    runs, length = settings.outputs.shape[:2]
    schedule, work = kind.schedule, settings.effort * kind.work
    if settings.is_shared:
        lasso = _SHARED_LASSO * schedule.slope_lasso
        schedule = schedule._replace(contrast=_SHARED_CONTRAST, slope_lasso=lasso)
        work *= _SHARED_WORK
    batch = int(np.clip(work / length / (_FEWEST_STEPS * 2), 1, min(schedule.batch, runs)))
    steps = np.clip(
        work / length / batch,
        _FEWEST_STEPS * min(settings.effort, 1),
        settings.effort * schedule.steps,
    )
    steps = min(steps, _FEWEST_STEPS + runs * length / 2)
    return schedule._replace(steps=-(-int(steps) // 50) * 50, batch=batch)


class Training:
    """`members` are each network's outputs for all runs; network i never saw fold i."""

    def __init__(self, kind: Kind, settings: TrainingSettings) -> None:
        self.kind, self.settings, self._scales = kind, settings, _scales(kind, settings)
        centre, scale, level, size = self._scales
        drive, known = (settings.forcing - centre) / scale, ~np.isnan(settings.outputs)
        target = np.nan_to_num((settings.outputs - level) / size)
        # Each run's RMSE is over the values that it has, in units of the outputs' spread.
        weight = known / np.sqrt(known.mean(axis=1, keepdims=True) + 1e-12)
        weight /= np.maximum(np.nanstd(settings.outputs, (0, 1)) / size, 1e-3)
        rest, is_flux = drive[:, : max(settings.window, 1)].mean(axis=1), bool(settings.feeds.any())
        self._data = TrainingData(settings.unit, drive, rest, target, weight, settings.width)
        found = DataStatistics(
            warping=settings.warping * is_flux,  # a flux's rates go by powers of the parameters
            steps=drive.shape[1],
            sources=settings.feeds,
            volume=float(
                drive[..., settings.feeds].sum() / len(drive) / max(settings.feeds.sum(), 1)
            ),
            peaks=target.max(axis=(0, 1)),
            swing=swing(settings.forcing, settings.outputs) if kind is FEEDBACK else 0.0,
            is_flux=is_flux,
            spun_up=settings.window > 0,
        )
        folds = range(settings.folds.max() + 1)
        self.networks = [kind.make(found, np.random.default_rng(i)) for i in folds]
        seen = [np.flatnonzero(settings.folds != fold) for fold in folds]
        self._train("Learning", seen, _schedule(kind, settings))
        self.members = self.outputs()

    def _train(self, verb: str, seen: list[np.ndarray], schedule: Schedule) -> None:
        what, total = f"{verb} {self.kind.words} stores", schedule.steps * len(seen)
        with progress_bar(what, total, self.settings.progress, " steps") as bar:
            self.networks = train(self.networks, self._data, seen, schedule, bar.update)

    def keep(self, count: int) -> None:
        self.networks = self.networks[:count]

    def finish(self) -> None:
        """Train on with all runs. `members` stay those that were scored."""
        schedule = _schedule(self.kind, self.settings)
        rates = {
            name: getattr(schedule, name) / 2 for name in ("matrix_rate", "rate", "warping_rate")
        }
        schedule = schedule._replace(steps=-(-schedule.steps // 100) * 50, **rates)
        self._train(
            "Finishing", [np.arange(len(self.settings.unit))] * len(self.networks), schedule
        )

    def outputs(self, **changes: Any) -> Float[np.ndarray, "members n N p"]:
        """Of the networks as they are now, for the runs with `changes` to their data."""
        data, (*_, level, size) = (
            jax.tree.map(np.float32, self._data._replace(**changes)),
            self._scales,
        )
        with jax.enable_x64(False):
            return level + size * np.array([respond(each, data) for each in self.networks], float)

    def _squares(self, members: np.ndarray) -> Float[np.ndarray, " p"]:
        """Of single networks' errors on the runs that they have not seen."""
        return np.nanmean(
            (held_out(members, self.settings.folds) - self.settings.outputs) ** 2, axis=(0, 1)
        )

    def needs_window(self) -> bool:
        """Whether the first row alone spins the stores up worse. If not, no output sees ahead."""
        causal, size = self.outputs(rest=self._data.drive[:, 0]), self._scales[-1]
        worse, usual = (np.sum(self._squares(each) / size**2) for each in (causal, self.members))
        return bool(worse > 1.02 * usual)

    def suffices(self) -> bool:
        """Leaky stores have many weights. With few values they only help where others fail."""
        outputs = self.settings.outputs
        spread = np.nanvar(outputs, axis=(0, 1)) + 1e-9 * output_sizes(outputs) ** 2
        is_small = outputs[..., 0].size * self.settings.effort < _FEW_VALUES
        return is_small and bool((self._squares(self.members) <= 0.05 * spread).all())

    def family(self, share: np.ndarray, lasting_share: np.ndarray) -> Family:
        stacked = jax.tree.map(lambda *parts: np.stack(parts).astype(float), *self.networks)
        arrays = jax.device_put((stacked, *self._scales, share, lasting_share))
        return Family(*arrays, columns=tuple(self.settings.columns.tolist()))  # pyright: ignore[reportCallIssue]
