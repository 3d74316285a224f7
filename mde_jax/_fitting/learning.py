"""Learn a mechanism from the runs: an ensemble of networks, each first without one fold.

So the ensemble is its own cross-validation. Once scored, each network goes on to learn all runs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._conditioning import Inputs, logarithmic_bend
from .._emulator import Family, Learnt
from .._priors import Habits, Network, conserving_stores, feedback_stores, leaky_stores
from . import habits
from .descent import Lesson, Schedule, respond, train
from .intervals import output_sizes
from .ordering import column_order
from .residuals import condition_residuals
from .weighing import simplex_weights

Series = Float[np.ndarray, "n N p"]


class _Kind(NamedTuple):
    """`work` caps steps x batch x length for each network."""

    words: str
    make: Callable[[Habits, np.random.Generator], Network]
    schedule: Schedule
    work: float


_LEAKY = _Kind(
    "leaky",
    leaky_stores,
    Schedule(1200, 4, 0.01, matrix_rate=0.05, decay=0.05, slope_decay=0.5, rough=0.05),
    work=1.7e6,
)
_FEEDBACK = _Kind(
    "feedback",
    feedback_stores,
    Schedule(1200, 4, 0.02, matrix_rate=0.02, bend_rate=0.005, decay=0.02, slope_decay=0.2),
    work=1.2e6,
)
_CONSERVING = _Kind(
    "conserving",
    conserving_stores,
    Schedule(
        1000, 8, 0.12, bend_rate=0.02, slope_decay=0.02, slope_lasso=4e-3, relevance_lasso=2e-3
    ),
    work=4.7e6,
)
# Under one forcing, the differences between runs are the parameters' alone.
_SHARED_CONTRAST, _SHARED_LASSO, _SHARED_WORK = 3.0, 0.25, 0.6
_FEWEST_STEPS, _FEW_VALUES = 200, 2500
_LEAST_SHARE = 0.1  # a family with less is not worth its time
# Conserving stores extrapolate best, unless their error is this many times the leaky ones', by
# whether the forcing differs by run.
_TRUSTED = {False: 4.0, True: 2.0}


class Course(NamedTuple):
    """The runs, in an order that does not depend on the user's. `folds` has each run's."""

    unit: Float[np.ndarray, "n d"]
    forcing: Float[np.ndarray, "n N k"]
    outputs: Series
    folds: Int[np.ndarray, " n"]
    width: Float[np.ndarray, "N 1 1"] | None
    window: int
    bend: Float[np.ndarray, " d"]
    is_shared: bool


class Trained(NamedTuple):
    """`members` are each network's outputs for all runs; network i never saw fold `unseen[i]`."""

    kind: _Kind
    family: Family
    members: Float[np.ndarray, "members n N p"]
    unseen: Int[np.ndarray, " members"]
    lesson: Lesson
    finish: Callable[[Any], Family]  # trains on with all runs, and shows that on a progress bar

    def without(self, fold: int) -> Series:
        return self.members[self.unseen == fold].mean(axis=0)


class Learning(NamedTuple):
    """The learnt mechanism, and what cross-validation shows of it, in the user's order of outputs.

    Attributes:
        best: the blend that fits the runs' own forcing best. Under one shared forcing it may
            differ from `learnt`, which must extrapolate.
        by_fold: for each fold, `best` for all runs, from networks that have not seen that fold.
        strange: the outputs and spread of `learnt`, for parameters paired with another's forcing.
    """

    learnt: Learnt
    best: Learnt
    by_fold: Float[np.ndarray, "folds n N p"]
    strange: tuple[Series, Series] | None
    words: list[str]


def _scales(kind: _Kind, course: Course, feeds: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centre and scale of the forcing, and the level and size of the outputs."""
    forcing, outputs, axes = course.forcing, course.outputs, (0, 1)
    level, size = np.nanmean(outputs, axes), np.nanstd(outputs, axes)
    if kind is _CONSERVING:
        # A source counts in the intensity at which a typical drop falls.
        mean = forcing.mean(axes)
        scale = (forcing**2).mean(axes) / mean
        flux = np.mean((mean / scale)[feeds])
        return 0 * mean, np.where(feeds, scale, mean / flux), 0 * level, level / flux
    centre = forcing.mean(axes) * (not feeds.any())
    scale = np.sqrt(((forcing - centre) ** 2).mean(axes))
    scale = np.where(scale > 1e-9 * abs(centre), scale, np.where(centre != 0, abs(centre), 1))
    return centre, scale, level, np.where(size > 1e-9 * abs(level), size, 1e-9 * abs(level) + 1e-12)


def _schedule(kind: _Kind, course: Course, effort: float) -> Schedule:
    runs, length = course.outputs.shape[:2]
    schedule, work = kind.schedule, effort * kind.work
    if course.is_shared:
        lasso = _SHARED_LASSO * schedule.slope_lasso
        schedule, work = (
            schedule._replace(contrast=_SHARED_CONTRAST, slope_lasso=lasso),
            _SHARED_WORK * work,
        )
    batch = int(np.clip(work / length / (_FEWEST_STEPS * 2), 1, min(schedule.batch, runs)))
    steps = np.clip(work / length / batch, _FEWEST_STEPS * min(effort, 1), effort * schedule.steps)
    steps = min(steps, _FEWEST_STEPS + runs * length / 2)
    return schedule._replace(steps=-(-int(steps) // 50) * 50, batch=batch)


def _members(course: Course, effort: float) -> int:
    """For each fold. Where the networks are the whole emulator, more are worth their time."""
    is_large = effort * course.outputs[..., 0].size >= 4 * _FEW_VALUES
    return 2 if is_large and not course.is_shared else 1


def _outputs(family: Family, lesson: Lesson) -> np.ndarray:
    single = jax.tree.map(np.float32, lesson)
    count = len(family.networks.centres)
    members = [jax.tree.map(lambda x, i=i: np.float32(x[i]), family.networks) for i in range(count)]
    with jax.enable_x64(False):
        found = np.array([respond(member, single) for member in members], float)
    return np.asarray(family.level) + np.asarray(family.size) * found


def _train(
    kind: _Kind, course: Course, feeds: np.ndarray, columns: np.ndarray, effort: float, bar: Any
) -> Trained:
    centre, scale, level, size = _scales(kind, course, feeds)
    drive, known = (course.forcing - centre) / scale, ~np.isnan(course.outputs)
    target = np.nan_to_num((course.outputs - level) / size)
    # Each run's RMSE is over the values that it has, in units of the outputs' spread.
    weight = known / np.sqrt(known.mean(axis=1, keepdims=True) + 1e-12)
    weight /= np.maximum(np.nanstd(course.outputs, (0, 1)) / size, 1e-3)
    lesson = Lesson(
        course.unit,
        drive,
        drive[:, : max(course.window, 1)].mean(axis=1),
        target,
        weight,
        course.width,
    )
    found = Habits(
        course.bend,
        drive.shape[1],
        feeds,
        float(drive[..., feeds].sum(axis=1).mean()) if feeds.any() else 1.0,
        target.max(axis=(0, 1)),
        habits.swing(course.forcing, course.outputs) if kind is _FEEDBACK else 0.0,
        bool(feeds.any()),
        course.window > 0,
    )
    unseen = np.tile(np.arange(course.folds.max() + 1), _members(course, effort))
    # A flux's rates go by powers of the parameters.
    found = found._replace(bend=found.bend * found.is_flux)
    networks = [kind.make(found, np.random.default_rng(member)) for member in range(len(unseen))]
    seen = [np.flatnonzero(course.folds != fold) for fold in unseen]
    schedule, whole = _schedule(kind, course, effort), np.ones_like(size)

    def family(networks: list[Network]) -> Family:
        stacked = jax.tree.map(lambda *parts: np.stack(parts).astype(float), *networks)
        return Family(stacked, centre, scale, level, size, whole, whole, tuple(columns.tolist()))  # pyright: ignore[reportArgumentType]

    networks = train(networks, lesson, seen, schedule, bar.update)
    scored = family(networks)

    def finish(bar: Any) -> Family:
        everything = [np.arange(len(drive))] * len(networks)
        return family(train(networks, lesson, everything, _finishing(schedule), bar.update))

    return Trained(kind, scored, _outputs(scored, lesson), unseen, lesson, finish)


def _finishing(schedule: Schedule) -> Schedule:
    rates = {name: getattr(schedule, name) / 2 for name in ("matrix_rate", "rate", "bend_rate")}
    return schedule._replace(steps=-(-schedule.steps // 100) * 50, **rates)


def held_out(by_fold: Float[np.ndarray, "folds n ..."], folds: np.ndarray) -> np.ndarray:
    return by_fold[folds, np.arange(len(folds))]


def _needs_window(trained: Trained, course: Course) -> bool:
    """Whether the first row alone spins the stores up worse. If not, no output sees ahead."""
    causal = _outputs(trained.family, trained.lesson._replace(rest=trained.lesson.drive[:, 0]))
    unseen = trained.unseen[:, None] == course.folds[None]
    errors = [
        np.nanmean(((members - course.outputs)[unseen] / np.asarray(trained.family.size)) ** 2)
        for members in (causal, trained.members)
    ]
    return bool(errors[0] > 1.02 * errors[1])


def _suffices(trained: Trained, course: Course, effort: float) -> bool:
    """Leaky stores have many weights. With few values they only help where the others fail."""
    unseen = trained.unseen[:, None] == course.folds[None]
    squares = np.nanmean((trained.members - course.outputs)[unseen] ** 2, axis=(0, 1))
    is_small = course.outputs[..., 0].size * effort < _FEW_VALUES
    return is_small and bool(
        (
            squares
            <= 0.05
            * (np.nanvar(course.outputs, axis=(0, 1)) + output_sizes(course.outputs) ** 2 * 1e-9)
        ).all()
    )


def _shares(errors: Float[np.ndarray, "families n N p"]) -> Float[np.ndarray, "families p"]:
    shares = np.stack([simplex_weights(each) for each in np.moveaxis(errors, 3, 0)], axis=1)
    shares *= shares.max(axis=1, keepdims=True) >= _LEAST_SHARE
    return shares / shares.sum(axis=0)


def learn(
    inputs: Inputs,
    unit: np.ndarray,
    outputs: Series,
    folds: np.ndarray,
    effort: float,
    progress: Callable[[str, int], Any],
) -> Learning:
    """`progress(what, total)` gives a progress bar."""
    forcing = np.broadcast_to(inputs.forcing, (len(unit), *inputs.forcing.shape[-2:]))
    order = column_order(outputs)
    places, outputs = np.argsort(order), outputs[..., order]
    summed, origin, gains = _increments(outputs, forcing)
    columns = column_order(forcing)
    feeds = habits.sources(forcing[..., columns], gains)
    first = np.argsort(~feeds, kind="stable")
    columns, feeds = columns[first], feeds[first]
    steps = np.asarray(inputs.steps)
    width = None if inputs.even else (steps / steps.mean())[:, None, None]
    window = 0 if feeds.any() else habits.spin_up_window(forcing, gains)
    course = Course(
        unit,
        forcing[..., columns],
        gains,
        folds,
        width,
        window,
        logarithmic_bend(inputs),
        not inputs.by_run,
    )

    trained = []
    for kind in (_CONSERVING if feeds.any() else _FEEDBACK, _LEAKY):
        total = _schedule(kind, course, effort).steps * _members(course, effort) * (folds.max() + 1)
        with progress(f"Learning {kind.words} stores", total) as bar:
            trained.append(_train(kind, course, feeds, columns, effort, bar))
        if _suffices(trained[0], course, effort):
            break
    by_fold = np.array(
        [[each.without(fold) for fold in range(folds.max() + 1)] for each in trained]
    )
    errors = np.array([held_out(each, folds) - gains for each in by_fold])
    best = lasting = _shares(errors)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(1, 2)))
    if feeds.any():
        is_sound = sizes[0] <= _TRUSTED[inputs.by_run] * sizes[-1]
        lasting = np.where(is_sound, np.eye(len(trained), 1), best)
    # Under one forcing, nothing shows how far another is within the runs' reach.
    usual = best if inputs.by_run else lasting
    if window and not _needs_window(trained[int(np.argmax(best.sum(axis=1)))], course):
        window = 1

    finished = {}
    for index in np.flatnonzero((best + lasting).any(axis=1)):
        each = trained[index]
        total = _finishing(_schedule(each.kind, course, effort)).steps * len(each.unseen)
        with progress(f"Finishing {each.kind.words} stores", total) as bar:
            finished[index] = each.finish(bar)

    def ensemble(shares: np.ndarray, lasting: np.ndarray) -> Learnt:
        families = [
            dataclasses.replace(family, share=shares[index], lasting_share=lasting[index])
            for index, family in finished.items()
            if (shares + lasting)[index].any()
        ]
        fixed = tuple(summed.tolist()), tuple(places.tolist()), window
        return Learnt(*jax.device_put((tuple(families), None, origin)), *fixed)

    def as_outputs(values: np.ndarray, start: Any = origin) -> np.ndarray:
        return np.where(summed, start + np.cumsum(values, axis=-2), values)[..., places]

    blended = np.einsum("kp,kfntp->fntp", usual, by_fold)
    final = sum(usual[i] * _outputs(x, trained[i].lesson).mean(axis=0) for i, x in finished.items())
    given = inputs, unit, forcing, gains, np.asarray(final), blended, folds
    residuals, corrected, gain = condition_residuals(*given)
    learnt = dataclasses.replace(ensemble(usual, lasting), residuals=residuals)
    by_fold = corrected if inputs.by_run else np.einsum("kp,kfntp->fntp", best, by_fold)
    words = [
        f"{share.mean():.0%} {each.kind.words} stores, {len(each.unseen)} networks"
        for each, share in zip(trained, usual, strict=True)
        if share.any()
    ]
    words.append(
        f"conditioning them on the runs cuts their held-out error by {gain:.0%}"
        if residuals
        else "conditioning them on the runs gains nothing, and is left out"
    )
    strange = None
    if inputs.by_run:
        mean, spread = _strange(trained, usual)
        strange = as_outputs(mean), as_outputs(spread, 0)
    return Learning(
        learnt,
        ensemble(best, best),
        as_outputs(by_fold),
        strange,
        words,
    )


def _increments(outputs: Series, forcing: np.ndarray) -> tuple[np.ndarray, np.ndarray, Series]:
    """Which outputs are running totals, where they start, and the outputs with their gains.

    No store that stays bounded could learn a total.
    """
    first = np.ma.masked_invalid(outputs[:, 0])
    reach = np.nanmax(outputs, axis=(0, 1)) - np.nanmin(outputs, axis=(0, 1))
    summed = (
        (habits.directions(outputs) > 0)
        & habits.ebbs(forcing)
        & (first.std(axis=0).filled(np.inf) < 0.05 * reach)
    )
    origin = np.where(summed, first.min(axis=0).filled(0), 0)
    before = np.broadcast_to(origin, (len(outputs), 1, len(origin)))
    return summed, origin, np.where(summed, np.diff(outputs, axis=1, prepend=before), outputs)


def _strange(trained: list[Trained], shares: np.ndarray) -> tuple[Series, Series]:
    def moved(lesson: Lesson) -> Lesson:
        mixed = np.random.default_rng(0).permuted(lesson.unit, axis=0)
        return lesson._replace(unit=mixed)

    members = [_outputs(each.family, moved(each.lesson)) for each in trained]

    def weighed(parts: list[np.ndarray]) -> np.ndarray:
        return np.einsum("kp,kntp->ntp", shares, [part.mean(axis=0) for part in parts])

    mean = weighed(members)
    return mean, np.sqrt(weighed([(part - mean) ** 2 for part in members]))
