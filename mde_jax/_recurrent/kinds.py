"""The kinds of network, with the units and the schedule in which each learns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._statistics import RunSeries
from .conserving import conserving_stores
from .descent import Schedule
from .feedback import feedback_stores
from .leaky import leaky_stores
from .network import DataStatistics, Network
from .state_space import state_space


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
STATE_SPACE = Kind(
    "state-space",
    state_space,
    Schedule(
        1600, 4, 0.01, matrix_rate=0.01, warping_rate=0.005, slope_decay=0.2, slope_lasso=1e-3
    ),
    work=3.7e6,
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
_FEWEST_STEPS = 200
_NEAR_ZERO = 3.0  # standard deviations


class TrainingSettings(NamedTuple):
    """The runs, with their columns in an order that does not depend on the user's.

    Attributes:
        lengths: of each run, without its padding.
        columns: each column's place in the user's forcing.
        feeds: whether a column is a source.
        switches: 1 or -1 for a column that opens the sources as it rises or falls, else 0.
        is_flux: the forcing and the outputs are never negative, and there is a source.
        folds: of each run.
        effort: the share of the full training to do.
    """

    unit: Float[np.ndarray, "n d"]
    forcing: Float[np.ndarray, "n N k"]
    outputs: RunSeries
    lengths: Int[np.ndarray, " n"]
    columns: Int[np.ndarray, " k"]
    feeds: Bool[np.ndarray, " k"]
    switches: Float[np.ndarray, " k"]
    is_flux: bool
    folds: Int[np.ndarray, " n"]
    width: Float[np.ndarray, "N 1 1"] | None
    window: int
    warping: Float[np.ndarray, " d"]
    is_shared: bool
    effort: float
    progress: bool

    @property
    def rows(self) -> Float[np.ndarray, "rows k"]:
        """The forcing of all steps that are no padding."""
        return self.forcing[np.arange(self.forcing.shape[1])[None] < self.lengths[:, None]]


def scales_of(kind: Kind, settings: TrainingSettings) -> tuple[np.ndarray, ...]:
    """The centre and scale of the forcing, and the level and size of the outputs."""
    rows, outputs, feeds = settings.rows, settings.outputs, settings.feeds
    level, size = np.nanmean(outputs, (0, 1)), np.nanstd(outputs, (0, 1))
    mean, spread = rows.mean(axis=0), rows.std(axis=0)
    # A stock or a threshold needs the forcing's own zero.
    from_zero = np.where(abs(mean) < _NEAR_ZERO * spread, 0, mean)
    if kind is CONSERVING:
        # A source counts in the intensity at which a typical drop falls.
        intensity = (rows[:, feeds] ** 2).mean(axis=0) / mean[feeds]
        flux, is_switch = np.mean(mean[feeds] / intensity), settings.switches != 0
        scale = np.where(is_switch, settings.switches * spread, mean / flux)
        scale[feeds] = intensity
        return from_zero * is_switch, scale, 0 * level, level / flux
    centre = mean * (not settings.is_flux)
    scale = np.sqrt(((rows - centre) ** 2).mean(axis=0))
    scale = np.where(scale > 1e-9 * abs(centre), scale, np.where(centre != 0, abs(centre), 1))
    size = np.where(size > 1e-9 * abs(level), size, 1e-9 * abs(level) + 1e-12)
    return from_zero if kind is STATE_SPACE else centre, scale, level, size


def schedule_of(kind: Kind, settings: TrainingSettings, length: float) -> Schedule:
    """For steps whose runs have this mean `length`."""
    runs, schedule, work = len(settings.outputs), kind.schedule, settings.effort * kind.work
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
