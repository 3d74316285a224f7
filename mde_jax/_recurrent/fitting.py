"""Learn a mechanism from the runs: families of networks, weighed and conditioned.

The ensemble is its own cross-validation, so no network is trained only to be thrown away.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._interface import DesignInputs, logarithmic_warping
from .._statistics import RunSeries, column_order, held_out, stacking_weights, strict_directions
from . import data_statistics
from .recurrent import Recurrent
from .residual_fitting import condition_residuals
from .training import CONSERVING, FEEDBACK, LEAKY, Training, TrainingSettings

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

    learnt: Recurrent
    best: Recurrent
    by_fold: Float[np.ndarray, "folds n N p"]
    strange: tuple[RunSeries, RunSeries] | None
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
    columns, places, steps = column_order(forcing), np.argsort(order), np.asarray(inputs.steps)
    feeds = data_statistics.sources(forcing[..., columns], gains)
    first = np.argsort(~feeds, kind="stable")
    settings = TrainingSettings(
        unit=unit,
        forcing=forcing[..., columns[first]],
        outputs=gains,
        columns=columns[first],
        feeds=feeds[first],
        folds=folds,
        width=None if inputs.even else (steps / steps.mean())[:, None, None],
        window=0 if feeds.any() else data_statistics.spin_up_window(forcing, gains),
        warping=logarithmic_warping(inputs),
        is_shared=not inputs.by_run,
        effort=effort,
        progress=progress,
    )
    families = [Training(CONSERVING if feeds.any() else FEEDBACK, settings)]
    if not families[0].suffices():
        families.append(Training(LEAKY, settings))
    by_fold = np.array([each.members for each in families])
    errors, is_quick = np.array([held_out(each, folds) - gains for each in by_fold]), effort < 1
    best, lasting = _shares(errors, settings)
    if is_quick and _first_suffices(errors, best):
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
        used = tuple(each.family(now, later) for each, now, later in parts if (now + later).any())
        fixed = tuple(summed.tolist()), tuple(places.tolist()), window
        return Recurrent(used, None, jax.device_put(origin), *fixed)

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
    kinds = [
        f"{len(each.networks)} networks of the {each.kind.words} kind ({share.mean():.0%})"
        for each, share in zip(families, usual, strict=True)
        if share.any()
    ]
    words = f"recurrent networks of learnt stores: {' and '.join(kinds)}"
    if residuals is not None:
        words += f"; a Gaussian process on their residuals cuts the error by {gain:.0%}"
    return Learning(
        learnt=dataclasses.replace(ensemble(usual, lasting), residuals=residuals),
        best=ensemble(best, best),
        by_fold=as_outputs(fitted if settings.is_shared else corrected),
        strange=strange,
        words=words,
    )


def _shares(
    errors: Float[np.ndarray, "families n N p"], settings: TrainingSettings
) -> tuple[Shares, Shares]:
    """Those that fit the held-out runs best, and those for beyond the training range."""
    best = np.stack([stacking_weights(each) for each in np.moveaxis(errors, 3, 0)], axis=1)
    best *= best.max(axis=1, keepdims=True) >= _LEAST_SHARE
    best /= best.sum(axis=0)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(1, 2)))
    is_sound = settings.feeds.any() & (sizes[0] <= _TRUSTED[not settings.is_shared] * sizes[-1])
    return best, np.where(is_sound, np.eye(len(best), 1), best)


def _first_suffices(errors: Float[np.ndarray, "families n N p"], best: Shares) -> bool:
    first, blend = (
        np.sqrt(np.nanmean(each**2, axis=(0, 1)))
        for each in (errors[0], np.einsum("kp,kntp->ntp", best, errors))
    )
    return bool((first <= _QUICK_LOSS * blend).all())


def _blend(families: list[Training], shares: Shares, **changes: Any) -> tuple[RunSeries, RunSeries]:
    """The ensemble's outputs as it is now, and its members' spread."""
    members = [each.outputs(**changes) for each in families]

    def weighed(parts: list[np.ndarray]) -> np.ndarray:
        return np.einsum("kp,kntp->ntp", shares, [part.mean(axis=0) for part in parts])

    mean = weighed(members)
    return mean, np.sqrt(weighed([(part - mean) ** 2 for part in members]))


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
