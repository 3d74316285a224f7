"""Linear rules that all runs obey, and that a design over the whole box would have broken."""

from itertools import combinations, product
from math import comb
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runs import Space

Params = Float[np.ndarray, "n d"]

_BACKGROUND = 2048
_FALSE_ALARM = 0.002  # for a design of independent points; a Latin hypercube has far fewer
_THIN, _EXACT = 5e-3, 1e-7  # of the runs' spread: shares are often written to three digits
_MOST_PAIRED = 40
_MOST_RULES = 12
_SOFTNESS = 0.01  # of a rule's range over the box


class Rules(eqx.Module):
    """Each is `weights @ features(params)` equal to its `limit`, or at most that.

    The features are the parameters, and then their logarithms. A `width` past a limit is far.
    """

    weights: Float[np.ndarray, "rules features"]
    limits: Float[np.ndarray, " rules"]
    widths: Float[np.ndarray, " rules"]

    def __len__(self) -> int:
        return len(self.limits)

    def excess(self, params: Any, xp: Any = np) -> Any:
        """In widths, for sets along the last axis."""
        sums = (features(params, xp)[..., None, :] * _against(self.weights, params.ndim + 1)).sum(
            -1
        )
        return (sums - _against(self.limits, sums.ndim)) / _against(self.widths, sums.ndim)

    def in_words(self, names: tuple[str, ...], relation: str) -> list[str]:
        terms, texts = [*names, *(f"log({name})" for name in names)], []
        for weights, limit in zip(self.weights, self.limits, strict=True):
            used = np.flatnonzero(weights)
            size = abs(weights[used[0]])
            parts = [
                f"{'-' if weights[k] < 0 else '+'} {abs(weights[k]) / size:.3g} ".replace(
                    " 1 ", " "
                )
                + terms[k]
                for k in used
            ]
            texts.append(f"{' '.join(parts).removeprefix('+ ')} {relation} {limit / size:z.3g}")
        return texts


def _against(array: Any, axes: int) -> Any:
    return array.reshape((1,) * (axes - array.ndim) + array.shape)


def features(params: Any, xp: Any = np) -> Any:
    return xp.concatenate([params, xp.log(xp.where(params > 0, params, 1e-30))], axis=-1)


def equalities(space: Space, params: Params, every: Params) -> Rules:
    """Those that the design's `params` obey. They are as wide as `every` run needs."""
    size, varies = len(space.names), np.ptp(params, axis=0) > 0
    free = ~space.discrete & (np.ptp(space.bounds, axis=1) > 0)
    found = [np.eye(2 * size)[column] for column in np.flatnonzero(free & ~varies)]
    is_positive = (space.bounds[:, 0] > 0) & (params > 0).all(axis=0)
    for columns in (
        np.flatnonzero(free & varies),
        size + np.flatnonzero(free & varies & is_positive),
    ):
        if len(normals := _null_space(features(params)[:, columns])):
            found += list(normals @ np.eye(2 * size)[columns])
            break
    weights = np.reshape(found, (-1, 2 * size))
    limits = (features(params) @ weights.T).mean(axis=0)
    scatter = abs(features(every) @ weights.T - limits).max(axis=0)
    return Rules(
        weights, limits, np.maximum(3 * scatter, 0.1 * _SOFTNESS * _ranges(space, weights))
    )


def _null_space(values: np.ndarray) -> np.ndarray:
    """In reduced row echelon form, so that each rule names few parameters."""
    count, size = values.shape
    if size < 2 or count < size + 2:
        return np.zeros((0, size))
    spreads = values.std(axis=0)
    _, lengths, axes = np.linalg.svd((values - values.mean(axis=0)) / spreads, full_matrices=False)
    # A few more points than dimensions lie near some plane by chance.
    normals = axes[lengths < np.sqrt(count) * (_THIN if count >= 1.5 * size + 4 else _EXACT)]
    for row in range(len(normals)):
        pivot = np.argmax(abs(normals[row]))
        normals[row] /= normals[row, pivot]
        others = np.arange(len(normals)) != row
        normals[others] -= np.outer(normals[others, pivot], normals[row])
    normals = np.where(abs(normals) > _THIN, normals, 0) / spreads
    return (
        normals * np.sign(normals[np.arange(len(normals)), (normals != 0).argmax(axis=1)])[:, None]
    )


def inequalities(space: Space, params: Params, every: Params, equal: Rules) -> Rules:
    """Sums and differences of parameters beyond which the box has much room, but no run."""
    size = len(space.names)
    is_bound = (equal.weights != 0).reshape(-1, size).any(axis=0)
    columns = np.flatnonzero(~space.discrete & (np.ptp(space.bounds, axis=1) > 0) & ~is_bound)
    # In the parameters' own units, as in low < high, and as shares of their ranges.
    own, places = np.eye(2 * size)[columns], columns + size * space.logged[columns]
    shares = np.eye(2 * size)[places] / np.ptp(features(space.bounds.T), axis=0)[places, None]
    signs = _sparse_signs(len(columns))
    runs, found = features(every), []
    room = features(space.from_unit(np.random.default_rng(0).random((_BACKGROUND, size))))
    while len(columns) and len(found) < _MOST_RULES and len(room) > _BACKGROUND // 20:
        cuts = [_best_cut(signs, runs @ axes.T, room @ axes.T) for axes in (own, shares)]
        # A rule in the user's own units is the likelier one.
        is_own = cuts[0][1] > 0.9 * cuts[1][1]
        (chosen, share), axes = cuts[not is_own], own if is_own else shares
        if _rivals(chosen) * max(1 - share, 1 / len(room)) ** len(params) > _FALSE_ALARM:
            break
        found.append(weights := chosen @ axes)
        room = room[room @ weights <= (runs @ weights).max()]
    weights = np.reshape(found, (-1, 2 * size))
    return Rules(weights, (runs @ weights.T).max(axis=0), _SOFTNESS * _ranges(space, weights))


def _rivals(signs: np.ndarray) -> float:
    """How many rules as simple as this one might have held by chance."""
    size, terms = len(signs), int(np.count_nonzero(signs))
    return 4.0 * (size if abs(signs.sum()) == size else comb(size, terms) * 2.0**terms)


def _sparse_signs(size: int) -> Float[np.ndarray, "count size"]:
    """Each parameter alone, the sum of all, and unless there are very many, each pair."""
    singles = np.vstack([np.eye(size), np.ones(size)])
    pairs = [
        a * singles[i] + b * singles[j]
        for i, j in combinations(range(size * (size <= _MOST_PAIRED)), 2)
        for a, b in product((1, -1), repeat=2)
    ]
    return np.vstack([singles, -singles, *pairs])


def _best_cut(signs: np.ndarray, runs: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
    """The signs that leave the largest share of `room` beyond all runs."""

    def best(signs: np.ndarray) -> tuple[np.ndarray, float]:
        shares = (room @ signs.T > (runs @ signs.T).max(axis=0)).mean(axis=0)
        return signs[shares.argmax()], float(shares.max())

    chosen, share = best(signs)
    while len(unused := np.eye(len(chosen))[chosen == 0]):
        longer, more = best(chosen + np.vstack([unused, -unused]))
        if 1 - more > 0.75 * (1 - share) - 1e-9:
            break
        chosen, share = longer, more
    return chosen, share


def _ranges(space: Space, weights: np.ndarray) -> np.ndarray:
    return abs(weights) @ np.ptp(features(space.bounds.T), axis=0)
