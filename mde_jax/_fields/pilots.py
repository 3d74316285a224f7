"""Choose the few outputs of a field that say most about all of them."""

import numpy as np

from .._statistics import RunSeries
from .sampling import some_of

_PILOTS = 6
_CANDIDATES, _ROWS = 600, 20_000
_EXPLAINED = 1e-3  # of the variance: with less left, another pilot would only add its own error
_COMPLETE = 0.9  # of the fullest output's values


def choose_pilots(outputs: RunSeries) -> list[int]:
    """Greedy column selection on standardised outputs, so that a quiet one counts as a busy one.

    Real outputs, unlike principal components, keep the signs and thresholds that the networks know.
    """
    table = outputs.reshape(-1, outputs.shape[2])
    table = table[some_of(len(table), _ROWS)]
    counts = (~np.isnan(table)).sum(axis=0)
    varies = np.fmax.reduce(table, axis=0) > np.fmin.reduce(table, axis=0)
    columns = np.flatnonzero(varies)
    columns = columns[some_of(len(columns), _CANDIDATES)]
    chosen = [] if len(columns) else [int(counts.argmax())]
    if len(columns):
        table, counts = table[:, columns], counts[columns]
        table = np.nan_to_num((table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0))
        left, is_full = table.T @ table / len(table), counts >= _COMPLETE * counts.max()
        while len(chosen) < _PILOTS:
            own = np.diag(left)
            gains = np.mean(left**2, axis=0) / (own + _EXPLAINED) * is_full * (own > _EXPLAINED)
            best = int(gains.argmax())
            if chosen and not gains[best] > _EXPLAINED / _PILOTS:
                break
            chosen.append(int(columns[best]))
            left = left - np.outer(left[best], left[best]) / own[best]
    is_seen = np.asarray(~np.isnan(outputs).all(axis=1))
    while (blank := ~is_seen[:, chosen].any(axis=1)).any():  # every run needs a value
        chosen.append(int(is_seen[blank].sum(axis=0).argmax()))
    return chosen
