"""Learn a mechanism from the runs: families of networks, weighed and conditioned.

The ensemble is its own cross-validation, so no network is trained only to be thrown away.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._conditioning import Inputs, logarithmic_bend
from .._emulator import Learnt
from . import habits
from .families import CONSERVING, FEEDBACK, LEAKY, Course, Training, held_out
from .intervals import Series
from .ordering import column_order
from .residuals import condition_residuals
from .weighing import simplex_weights

Shares = Float[np.ndarray, "families p"]

_LEAST_SHARE = 0.1  # a family with less is not worth its time
# Conserving stores extrapolate best, unless their error is this many times the leaky ones', by
# whether the forcing differs by run.
_TRUSTED = {False: 4.0, True: 2.0}
# A quick fit also makes a quick emulator. Leaky stores take five times as long as the others.
_QUICK_NETWORKS, _QUICK_LOSS = 2, 1.25
_WORTHWHILE = {False: 0.02, True: 0.15}  # of the error, that conditioning must cut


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


def learn(
    inputs: Inputs,
    unit: np.ndarray,
    outputs: Series,
    folds: np.ndarray,
    effort: float,
    progress: bool,
) -> Learning:
    forcing = np.broadcast_to(inputs.forcing, (len(unit), *inputs.forcing.shape[-2:]))
    order = column_order(outputs)
    summed, origin, gains = _increments(outputs[..., order], forcing)
    columns, places, steps = column_order(forcing), np.argsort(order), np.asarray(inputs.steps)
    feeds = habits.sources(forcing[..., columns], gains)
    first = np.argsort(~feeds, kind="stable")
    course = Course(
        unit=unit,
        forcing=forcing[..., columns[first]],
        outputs=gains,
        columns=columns[first],
        feeds=feeds[first],
        folds=folds,
        width=None if inputs.even else (steps / steps.mean())[:, None, None],
        window=0 if feeds.any() else habits.spin_up_window(forcing, gains),
        bend=logarithmic_bend(inputs),
        is_shared=not inputs.by_run,
        effort=effort,
        progress=progress,
    )
    families = [Training(CONSERVING if feeds.any() else FEEDBACK, course)]
    if not families[0].suffices():
        families.append(Training(LEAKY, course))
    by_fold = np.array([each.members for each in families])
    errors, is_quick = np.array([held_out(each, folds) - gains for each in by_fold]), effort < 1
    best, lasting = _shares(errors, course)
    if is_quick and _first_suffices(errors, best):
        best = lasting = np.broadcast_to(np.eye(len(best), 1), best.shape)
    # Under one forcing, nothing shows how far another is within the runs' reach.
    usual, window = lasting if course.is_shared else best, course.window
    if window and not families[int(np.argmax(best.sum(axis=1)))].needs_window():
        window = 1
    for each in families if is_quick else ():
        each.keep(_QUICK_NETWORKS)

    def as_outputs(values: np.ndarray, start: Any = origin) -> np.ndarray:
        return np.where(summed, start + np.cumsum(values, axis=-2), values)[..., places]

    def ensemble(shares: Shares, lasting: Shares) -> Learnt:
        parts = zip(families, shares, lasting, strict=True)
        used = tuple(each.family(now, later) for each, now, later in parts if (now + later).any())
        fixed = tuple(summed.tolist()), tuple(places.tolist()), window
        return Learnt(used, None, jax.device_put(origin), *fixed)

    strange = None
    if inputs.by_run:
        mean, spread = _blend(families, usual, unit=np.random.default_rng(0).permuted(unit, axis=0))
        strange = as_outputs(mean), as_outputs(spread, 0)
    for index in np.flatnonzero((best + lasting).any(axis=1)):
        families[index].finish()
    scored, fitted = (np.einsum("kp,kfntp->fntp", shares, by_fold) for shares in (usual, best))
    mean = _blend(families, usual)[0]
    residuals, corrected, gain = condition_residuals(
        inputs, unit, forcing, gains, mean, scored, folds, _WORTHWHILE[is_quick]
    )
    words = [
        f"{share.mean():.0%} {each.kind.words} stores, {len(each.networks)} networks"
        for each, share in zip(families, usual, strict=True)
        if share.any()
    ]
    effect = (
        f"cuts their held-out error by {gain:.0%}"
        if residuals
        else "gains too little, and is left out"
    )
    return Learning(
        learnt=dataclasses.replace(ensemble(usual, lasting), residuals=residuals),
        best=ensemble(best, best),
        by_fold=as_outputs(fitted if course.is_shared else corrected),
        strange=strange,
        words=[*words, f"conditioning them on the runs {effect}"],
    )


def _shares(errors: Float[np.ndarray, "families n N p"], course: Course) -> tuple[Shares, Shares]:
    """Those that fit the held-out runs best, and those for beyond the runs' reach."""
    best = np.stack([simplex_weights(each) for each in np.moveaxis(errors, 3, 0)], axis=1)
    best *= best.max(axis=1, keepdims=True) >= _LEAST_SHARE
    best /= best.sum(axis=0)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(1, 2)))
    is_sound = course.feeds.any() & (sizes[0] <= _TRUSTED[not course.is_shared] * sizes[-1])
    return best, np.where(is_sound, np.eye(len(best), 1), best)


def _first_suffices(errors: Float[np.ndarray, "families n N p"], best: Shares) -> bool:
    first, blend = (
        np.sqrt(np.nanmean(each**2, axis=(0, 1)))
        for each in (errors[0], np.einsum("kp,kntp->ntp", best, errors))
    )
    return bool((first <= _QUICK_LOSS * blend).all())


def _blend(families: list[Training], shares: Shares, **changes: Any) -> tuple[Series, Series]:
    """The ensemble's outputs as it is now, and its members' spread."""
    members = [each.outputs(**changes) for each in families]

    def weighed(parts: list[np.ndarray]) -> np.ndarray:
        return np.einsum("kp,kntp->ntp", shares, [part.mean(axis=0) for part in parts])

    mean = weighed(members)
    return mean, np.sqrt(weighed([(part - mean) ** 2 for part in members]))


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
