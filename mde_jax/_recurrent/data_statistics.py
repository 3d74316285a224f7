"""What the runs show of a simulator at a glance: what feeds it, how it rings, how it starts."""

import numpy as np
from jaxtyping import Bool, Float

Columns = Float[np.ndarray, "n N columns"]

_LAGS = 4
_MOST_FLUXES = 4
_USUAL_SWING = 0.3


def _lagged(series: Columns, lags: range) -> np.ndarray:
    length = series.shape[1]
    return np.concatenate([series[:, _LAGS - lag : length - lag] for lag in lags], axis=2)


def _regression(forcing: Columns, output: Float[np.ndarray, "n N 1"]) -> np.ndarray | None:
    """Of an output on its own last values, then on the forcing now and before."""
    if output.shape[1] <= 2 * _LAGS:
        return None
    parts = [
        _lagged(output, range(1, _LAGS + 1)),
        _lagged(forcing, range(_LAGS + 1)),
        output[:, _LAGS:],
    ]
    table = np.concatenate(parts, axis=2)
    table = table[~np.isnan(table).any(axis=2)]
    if len(table) < table.shape[1]:
        return None
    table -= table.mean(axis=0)
    gram = table.T @ table
    ridge = 1e-6 * np.diag(np.diag(gram)[:-1] + 1e-300)
    return np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])


def are_levels(forcing: Columns) -> Bool[np.ndarray, " k"]:
    """The columns that are no flux, as a temperature is none: signed, or never near zero."""
    least, most = forcing.min(axis=(0, 1)), forcing.max(axis=(0, 1))
    return (most > least) & ((least < 0) | (least > most / 2))


def sources(forcing: Columns, outputs: Columns) -> Bool[np.ndarray, " k"]:
    """The columns that feed the outputs as rain does a river; none if these are no fluxes."""
    columns, feeds = forcing.shape[2], np.zeros(forcing.shape[2], bool)
    size = np.nanmean(abs(outputs), axis=(0, 1))
    are_positive = (forcing >= 0).all() and (np.nanmin(outputs, axis=(0, 1)) >= -0.01 * size).all()
    if not (
        are_positive
        and 0 < columns <= _MOST_FLUXES
        and (size > 0).all()
        and forcing.any(axis=(0, 1)).all()
    ):
        return feeds
    for output in np.moveaxis(outputs, 2, 0):
        if (found := _regression(forcing, output[..., None])) is not None:
            effects = found[_LAGS:].reshape(-1, columns).sum(axis=0) * forcing.std(axis=(0, 1))
            feeds |= effects > 0.3 * abs(effects).max()
    return feeds


def switched_sources(
    forcing: Columns, outputs: Columns
) -> tuple[Bool[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The sources among the fluxes, and for each level the way in which it opens them, else 0."""
    levels = are_levels(forcing)
    feeds, signs = np.zeros(len(levels), bool), np.zeros(len(levels))
    feeds[~levels] = sources(forcing[..., ~levels], outputs)
    for column in np.flatnonzero(levels & feeds.any()):
        level, flux = forcing[..., column, None], forcing[..., feeds]
        both = np.dstack([flux * (level - level.mean()), flux, level])
        size = np.nanstd(outputs, axis=(0, 1)) + 1e-300
        found = _regression(both, np.sum(outputs / size, axis=2, keepdims=True))
        effects = 0 if found is None else found[_LAGS:].reshape(-1, both.shape[2]).sum(axis=0)
        signs[column] = -1 if (effects * both.std(axis=(0, 1)))[: feeds.sum()].sum() < 0 else 1
    return feeds, signs


def swing(forcing: Columns, outputs: Columns) -> float:
    """The angle a step of the least damped oscillation in a linear fit."""
    poles = [
        np.roots(np.append(1, -found[:_LAGS]))
        for output in np.moveaxis(outputs, 2, 0)
        if (found := _regression(forcing, output[..., None])) is not None
    ]
    ringing = [x for x in np.ravel(poles) if x.imag > 0 and abs(x) > 0.7 and np.angle(x) < 2]
    return max(float(np.angle(max(ringing, key=abs))), 0.05) if ringing else _USUAL_SWING


def spin_up_window(forcing: Columns, outputs: Columns) -> int:
    """The steps that the runs seem to have been spun up on; 0 if they start from a fixed state.

    From a fixed state, runs differ less at their first step than later.
    """
    spread = np.ma.masked_invalid(outputs).std(axis=0).filled(0)
    if (
        np.ptp(forcing, axis=0).max() == 0
        or np.max(spread[0] / (spread.mean(axis=0) + 1e-300)) < 0.6
    ):
        return 0
    length = forcing.shape[1]
    centred = (forcing - forcing.mean(axis=1, keepdims=True)) / (forcing.std(axis=(0, 1)) + 1e-300)
    power = np.sum(abs(np.fft.rfft(centred, axis=1)) ** 2, axis=(0, 2))
    cycles = int(np.argmax(power))
    return max(round(length / (cycles if cycles >= 4 else 16)), 1)


def ebbs(forcing: Columns) -> bool:
    """Whether every column both rises and falls, so that it cannot explain a steady direction."""
    changes, reach = np.diff(forcing, axis=1), np.ptp(forcing, axis=(0, 1))
    moves = [np.maximum(sign * changes, 0).sum(axis=1).max(axis=0) for sign in (1, -1)]
    return bool((np.minimum(*moves) >= 0.5 * reach).all())
