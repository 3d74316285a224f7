"""Learn a mechanism from the runs: families of networks, weighed and conditioned."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._interface import DesignInputs
from .._statistics import RunSeries, column_order, held_out, strict_directions
from . import data_statistics
from .dead_time_fitting import dead_times, with_delayed
from .distilling import student_of
from .families import (
    Shares,
    error_growth,
    family_shares,
    first_suffices,
    trained_families,
    training_settings,
)
from .kinds import CONSERVING
from .recurrent import Recurrent
from .residual_fitting import condition_residuals
from .training import Training

# A quick fit also makes a quick emulator. Leaky stores take five times as long as the others.
_QUICK_NETWORKS = 2
_WORTHWHILE = {False: 0.02, True: 0.15}  # of the error, that conditioning must cut


class Learning(NamedTuple):
    """The learnt mechanism, and what cross-validation shows of it, in the user's order of outputs.

    Attributes:
        best: the blend that fits the runs' own forcing best. Under one shared forcing it may
            differ from `learnt`, which must extrapolate.
        by_fold: for each fold, `best` for all runs, from networks that have not seen that fold.
        strange: what `_blend` gives of `learnt`, for parameters paired with another's forcing.
        growth: the power of a record's length by which the error grows, past the runs' length,
            if it was measured.
    """

    learnt: Recurrent
    best: Recurrent
    by_fold: Float[np.ndarray, "folds n N p"]
    strange: tuple[RunSeries, ...] | None
    growth: Float[np.ndarray, " p"] | None
    words: str


def learn(
    inputs: DesignInputs,
    unit: np.ndarray,
    outputs: RunSeries,
    folds: np.ndarray,
    effort: float,
    progress: bool,
) -> Learning:
    forcing = np.broadcast_to(inputs.forcing, (len(unit), *inputs.forcing.shape[-2:]))
    order = column_order(outputs)
    summed, origin, gains = _increments(outputs[..., order], forcing)
    places = np.argsort(order)
    delays = dead_times(unit, forcing, gains) if inputs.even and effort >= 1 else ()
    drive = np.asarray(with_delayed(delays, unit, forcing)) if delays else forcing
    settings = training_settings(inputs, unit, drive, gains, folds, effort, progress)
    families = trained_families(settings)
    by_fold = np.array([each.members for each in families])
    errors, is_quick = np.array([held_out(each, folds) - gains for each in by_fold]), effort < 1
    best, lasting = family_shares(errors, families)
    if is_quick and first_suffices(errors, best):
        best = lasting = np.broadcast_to(np.eye(len(best), 1), best.shape)
    # Under one forcing, nothing shows how far another is within the training range.
    usual, window = lasting if settings.is_shared else best, settings.window
    if window and not families[int(np.argmax(best.sum(axis=1)))].needs_window():
        window = 1
    for each in families if is_quick else ():
        each.keep(_QUICK_NETWORKS)

    def as_outputs(values: np.ndarray, start: Any = origin) -> np.ndarray:
        return np.where(summed, start + np.cumsum(values, axis=-2), values)[..., places]

    def ensemble(shares: Shares, lasting: Shares) -> Recurrent:
        parts = zip(families, shares, lasting, strict=True)
        made = (family for each, *own in parts for family in each.families(*own))
        used = tuple(each for each in made if np.any(each.share) or np.any(each.lasting_share))
        fixed = tuple(summed.tolist()), tuple(places.tolist()), window
        return Recurrent(used, None, jax.device_put(origin), *fixed, delays)

    strange = None
    if inputs.by_run:
        mean, *spreads = _blend(
            families, usual, unit=np.random.default_rng(0).permuted(unit, axis=0)
        )
        strange = as_outputs(mean), *(as_outputs(each, 0) for each in spreads)
    for index in np.flatnonzero((best + lasting).any(axis=1)):
        families[index].finish()
    for each in families:
        each.exclude_runaways([other for other in families if other.kind is CONSERVING])
    fitted = np.einsum("kp,kfntp->fntp", best, by_fold)
    residuals, gain = None, 0.0
    if inputs.by_run:  # under one forcing the process learns the clock, and spoils any other
        mean = _blend(families, usual)[0]
        residuals, fitted, gain = condition_residuals(
            inputs, unit, forcing, gains, mean, fitted, folds, _WORTHWHILE[is_quick]
        )
    kinds = [
        f"{len(each.networks)} networks of the {each.kind.words} kind ({share.mean():.0%})"
        for each, share in zip(families, usual, strict=True)
        if share.any()
    ]
    words = f"recurrent networks of learnt stores: {' and '.join(kinds)}"
    words += "; they keep stocks of the forcing" * any(each.stocks for each in families)
    words += "; a dead time delays the forcing" * bool(delays)
    if residuals is not None:
        words += f"; a Gaussian process on their residuals cuts the error by {gain:.0%}"
    learnt = dataclasses.replace(ensemble(usual, lasting), residuals=residuals)
    if inputs.by_run:
        student = student_of(learnt, inputs, families, held_out(fitted, folds) - gains)
        learnt = dataclasses.replace(learnt, student=student)
        words += "; one small network has learnt their mean" * (student is not None)
    return Learning(
        learnt=learnt,
        best=ensemble(best, best),
        by_fold=as_outputs(fitted),
        strange=strange,
        growth=None if is_quick or settings.is_shared else error_growth(families, lasting)[places],
        words=words,
    )


def _blend(families: list[Training], shares: Shares, **changes: Any) -> tuple[RunSeries, ...]:
    """The ensemble's outputs as it is now, its members' spread, and how much of that averages out.

    The last is the scatter of a blend of single networks, one of each family.
    """
    members = [each.runs.outputs(each.networks, **changes) for each in families]

    def weighed(shares: Shares, parts: list[np.ndarray]) -> np.ndarray:
        return np.einsum("kp,kntp->ntp", shares, parts)

    mean = weighed(shares, [each.mean(axis=0) for each in members])
    spread = weighed(shares, [np.mean((each - mean) ** 2, axis=0) for each in members])
    return mean, np.sqrt(spread), np.sqrt(weighed(shares**2, [x.var(axis=0) for x in members]))


def _increments(
    outputs: RunSeries, forcing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, RunSeries]:
    """Which outputs are running totals, where they start, and the outputs with their gains.

    No store that stays bounded could learn a total.
    """
    first = np.ma.masked_invalid(outputs[:, 0])
    reach = np.nanmax(outputs, axis=(0, 1)) - np.nanmin(outputs, axis=(0, 1))
    summed = (
        (strict_directions(outputs) > 0)
        & data_statistics.ebbs(forcing)
        & (first.std(axis=0).filled(np.inf) < 0.05 * reach)
    )
    origin = np.where(summed, first.min(axis=0).filled(0), 0)
    before = np.broadcast_to(origin, (len(outputs), 1, len(origin)))
    return summed, origin, np.where(summed, np.diff(outputs, axis=1, prepend=before), outputs)
