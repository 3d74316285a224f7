"""Which kinds of network to train, and the share of each within the runs' range and beyond."""

import numpy as np
from jaxtyping import Float

from .._interface import DesignInputs, logarithmic_warping
from .._statistics import RunSeries, column_order, stacking_weights
from . import data_statistics
from .kinds import CONSERVING, FEEDBACK, LEAKY, STATE_SPACE, TrainingSettings
from .training import FEW_VALUES, Training

Shares = Float[np.ndarray, "families p"]

_LEAST_SHARE = 0.1  # a family with less is not worth its time
# An error can build up only in an output that remembers. These bound its power of the time.
_FORGETFUL_GROWTH, _FASTEST_GROWTH = 0.15, 2.0
_RANDOM_WALK = 0.5  # where nothing is forgotten, errors add up at least like this
# Stocks and conserving stores extrapolate best, unless their error is this many times the least, by
# whether the forcing differs by run.
_TRUSTED = {False: 4.0, True: 2.0}
_QUICK_LOSS = 1.25  # of the error, that a quick fit takes to be rid of leaky stores


def training_settings(
    inputs: DesignInputs,
    unit: np.ndarray,
    forcing: np.ndarray,
    outputs: RunSeries,
    folds: np.ndarray,
    effort: float,
    progress: bool,
) -> TrainingSettings:
    columns, steps = column_order(forcing), np.asarray(inputs.steps)
    feeds = data_statistics.sources(forcing[..., columns], outputs)
    is_flux, switches = bool(feeds.any()), np.zeros(len(feeds))
    if inputs.by_run and effort >= 1:  # under one forcing, nothing tells a switch from a clock
        found = data_statistics.switched_sources(forcing[..., columns], outputs)
        feeds, switches = found if found[1].any() else (feeds, switches)
    first = np.lexsort((~feeds, switches != 0))
    is_known = np.asarray(~np.isnan(outputs).all(axis=2))
    return TrainingSettings(
        unit=unit,
        forcing=forcing[..., columns[first]],
        outputs=outputs,
        lengths=len(steps) - np.argmax(is_known[:, ::-1], axis=1) * inputs.by_run,
        columns=columns[first],
        feeds=feeds[first],
        switches=switches[first],
        is_flux=is_flux,
        folds=folds,
        width=None if inputs.even else (steps / steps.mean())[:, None, None],
        window=0 if is_flux else data_statistics.spin_up_window(forcing, outputs),
        warping=logarithmic_warping(inputs),
        is_shared=not inputs.by_run,
        effort=effort,
        progress=progress,
    )


def trained_families(settings: TrainingSettings) -> list[Training]:
    is_small = settings.outputs[..., 0].size < FEW_VALUES
    is_thorough = settings.effort >= 1 and not (settings.is_shared and is_small)
    general = STATE_SPACE if is_thorough else FEEDBACK
    families = [Training(CONSERVING if settings.is_flux else general, settings)]
    if not families[0].suffices():
        families.append(Training(LEAKY, settings))
        if is_thorough and not settings.is_shared and settings.feeds.any():
            families.append(Training(STATE_SPACE if settings.is_flux else CONSERVING, settings))
    # Gauss-Newton gains nothing on conserving stores, and leaky ones have too many weights for it.
    trusted = _TRUSTED[not settings.is_shared]
    for each in families if is_thorough else ():
        if each.kind is STATE_SPACE and (each.errors() < trusted * _least(families)).any():
            each.condition()
    for each in families if is_thorough and not settings.is_shared else ():
        if each.kind is LEAKY and (each.errors() <= _least(families)).any():
            each.train_on()
    return families


def _least(families: list[Training]) -> Float[np.ndarray, " p"]:
    return np.min([each.errors() for each in families], axis=0)


def family_shares(
    errors: Float[np.ndarray, "families n N p"], families: list[Training]
) -> tuple[Shares, Shares]:
    """Those that fit the held-out runs best, and those for beyond the training range."""
    best, sizes = _stacked(errors), np.sqrt(np.nanmean(errors**2, axis=(1, 2)))
    is_sound = sizes <= _TRUSTED[not families[0].settings.is_shared] * sizes.min(axis=0)
    lasting, kinds = best, [each.kind for each in families]
    if CONSERVING in kinds:
        keeping = np.array([kind is not LEAKY for kind in kinds])
        theirs = np.zeros_like(best)
        theirs[keeping] = _stacked(errors[keeping])
        lasting = np.where(is_sound[kinds.index(CONSERVING)], theirs, best)
    for index in np.flatnonzero([each.stocks for each in families]):
        lasting = np.where(is_sound[index], np.eye(len(best))[:, [index]], lasting)
    return best, lasting


def _stacked(errors: Float[np.ndarray, "families n N p"]) -> Shares:
    shares = np.stack([stacking_weights(each) for each in np.moveaxis(errors, 3, 0)], axis=1)
    shares *= shares.max(axis=1, keepdims=True) >= _LEAST_SHARE
    return shares / shares.sum(axis=0)


def error_growth(families: list[Training], lasting: Shares) -> Float[np.ndarray, " p"]:
    """It is measured on the family that has most say beyond the runs."""
    leaders, powers = lasting.argmax(axis=0), np.zeros(lasting.shape[1])
    for index in np.unique(leaders):
        remembered = _FASTEST_GROWTH * np.minimum(families[index].memory(), 1)
        least, most = np.minimum(remembered, _RANDOM_WALK), remembered + _FORGETFUL_GROWTH
        measured = np.clip(np.log2(families[index].growth()), least, most)
        powers = np.where(leaders == index, measured, powers)
    return powers


def first_suffices(errors: Float[np.ndarray, "families n N p"], best: Shares) -> bool:
    first, blend = (
        np.sqrt(np.nanmean(each**2, axis=(0, 1)))
        for each in (errors[0], np.einsum("kp,kntp->ntp", best, errors))
    )
    return bool((first <= _QUICK_LOSS * blend).all())
