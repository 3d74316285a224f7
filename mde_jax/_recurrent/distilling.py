"""Distil the ensemble into one small network, which it teaches on made-up forcing."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .._base import progress_bar
from .._interface import DesignInputs, run_method, unit_params
from .._statistics import RunSeries
from .data_statistics import ebbs
from .dead_time_fitting import with_delayed
from .descent import Schedule
from .kinds import STATE_SPACE, TrainingSettings
from .network import Stocks
from .recurrent import Recurrent, Student
from .scaled_runs import ScaledRuns
from .state_space import state_space
from .training import FEW_VALUES, Training

_SCHEDULE = Schedule(4500, 8, 0.01, matrix_rate=0.02, warping_rate=0.005, relevance_lasso=0)
_STORES, _HIDDEN = 11, 32
_MOST_RECORDS, _MOST_STEPS, _BLOCK = 1536, 600, 16  # longer records get fewer of each
_CHECKED = 8  # one record in so many is kept to check the student
_TOLERATED = 0.25  # of the ensemble's error, which adds 3% to it
# A student gets near enough only if the runs leave this much error, over the outputs' spread, and
# if networks of its kind fit them nearly as well as any.
_LEAST_ERROR, _NEARLY = 0.05, 1.5


def student_of(
    teacher: Recurrent,
    inputs: DesignInputs,
    families: list[Training],
    errors: Float[np.ndarray, "n N p"],
) -> Student | None:
    """None if it would add too much to the held-out `errors`, which are in the networks' order."""
    alike = next((each for each in families if each.kind is STATE_SPACE), None)
    least = np.min([each.errors() for each in families], axis=0)
    if alike is None or errors[..., 0].size < FEW_VALUES or not inputs.even:
        return None
    if (least < _LEAST_ERROR).any() or (alike.errors() > _NEARLY * least).any():
        return None
    student, own = distilled(teacher, inputs, alike.settings, alike.stocks)
    is_close = own <= _TOLERATED * _size(teacher, errors, alike.settings.outputs)
    return student if is_close.all() else None


def distilled(
    teacher: Recurrent, inputs: DesignInputs, design: TrainingSettings, stocks: Stocks
) -> tuple[Student, Float[np.ndarray, " p"]]:
    """With its distance from the teacher on made-up runs that it has not seen, in spreads."""
    steps = int(np.median(design.lengths))
    effort = min(_MOST_STEPS / steps, 1) * design.effort
    count = _BLOCK * max(round(effort * _MOST_RECORDS / _BLOCK), _CHECKED)
    params, forcing = _made_up(inputs, steps, count)
    unit, delays = np.asarray(unit_params(inputs, params)), teacher.dead_times
    drive = np.asarray(with_delayed(delays, unit, forcing)) if delays else forcing
    taught = _taught(teacher, inputs, params, forcing, design.progress)
    settings = design._replace(
        unit=unit,
        forcing=drive[..., design.columns],
        outputs=taught,
        lengths=np.full(count, steps),
        window=teacher.window,
    )
    runs, is_check = ScaledRuns(STATE_SPACE, settings), np.arange(count) % _CHECKED == 0
    statistics = runs.statistics._replace(stocks=stocks)
    first = state_space(statistics, np.random.default_rng(0), _STORES, _HIDDEN)
    seen = runs.only(~is_check[:, None])
    networks = runs.trained("Distilling into", [first], [seen], _SCHEDULE.scaled(effort))
    errors, whole = runs.outputs(networks)[0] - taught, np.ones(taught.shape[2])
    student = Student(runs.family(networks, whole, whole), steps)
    return student, _size(teacher, errors[is_check], taught[is_check])


def _size(teacher: Recurrent, errors: RunSeries, outputs: RunSeries) -> Float[np.ndarray, " p"]:
    """The errors in a total's gains add up."""
    errors = np.where(teacher.summed, np.nancumsum(errors, axis=1) + 0 * errors, errors)
    return np.sqrt(np.nanmean(errors**2, axis=(0, 1))) / (np.nanstd(outputs, axis=(0, 1)) + 1e-300)


def _made_up(inputs: DesignInputs, steps: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The runs' parameters paired anew, and their forcings spliced, shifted and scaled."""
    random = np.random.default_rng(0)
    params, forcing = np.asarray(inputs.params), np.asarray(inputs.forcing)[:, :steps]
    first, second = forcing[random.integers(len(forcing), size=(2, count))]
    if ebbs(forcing):  # a steady rise has no other beginning
        second = np.array([np.roll(each, random.integers(steps), axis=0) for each in second])
        is_early = np.arange(steps)[None] < random.uniform(0, 2 * steps, (count, 1))
        first = np.where(is_early[..., None], first, second)
    centre = np.asarray(inputs.forcing_centre)
    scaled = centre + (first - centre) * random.uniform(0.7, 1.3, (count, 1, 1))
    scaled = np.where((forcing >= 0).all(axis=(0, 1)), np.maximum(scaled, 0), scaled)
    return random.permuted(np.resize(params, (count, params.shape[1])), axis=0), scaled


def _answers(teacher: Recurrent, inputs: DesignInputs, params: Array, forcing: Array) -> Array:
    return jax.vmap(lambda *query: run_method(teacher, inputs, *query).mean)(params, forcing)


_answer = quick_jit(_answers, level=2)


def _taught(
    teacher: Recurrent,
    inputs: DesignInputs,
    params: np.ndarray,
    forcing: np.ndarray,
    progress: bool,
) -> Float[np.ndarray, "count steps p"]:
    """What the networks themselves give: in their own order, and the gains of a total."""
    count = len(teacher.places)
    bare = dataclasses.replace(teacher, summed=(False,) * count, places=tuple(range(count)))

    def block(first: int) -> np.ndarray:
        rows = slice(first, first + _BLOCK)
        found = np.asarray(_answer(bare, inputs, params[rows], forcing[rows]))
        bar.update(_BLOCK)
        return found

    with progress_bar("Making up runs", len(params), progress, " runs") as bar:
        return np.concatenate(list(on_all_cores(block, range(0, len(params), _BLOCK))))
