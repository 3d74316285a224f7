"""The part of the parameters that an emulator's runs cover."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._runs import REFINED, Runs, Space, unit_design
from .failures import FailureRegion, failure_region
from .rules import Rules, equalities, features, inequalities

SUPPORTED = 0.5

_PAST_THE_BOX = 0.1  # of a range: there the support has fallen to 1/e
_SAFE_ODDS = 1.0  # their logarithm, for a search that would else end where half the runs fail
_MOST_DOUBLINGS = 7


class Support(eqx.Module):
    """`lower` and `width` span the bounds and the runs, in the logarithm where `logged`.

    Its functions take sets along the last axis, and compute with `xp`: NumPy or JAX.
    """

    lower: Float[np.ndarray, " d"]
    width: Float[np.ndarray, " d"]
    logged: Bool[np.ndarray, " d"]
    equal: Rules
    at_most: Rules
    failures: FailureRegion | None

    @classmethod
    def of(cls, runs: Runs) -> "Support":
        failed = runs.params[:0] if runs.failed_params is None else runs.failed_params
        every = np.vstack([runs.params, failed])
        ends = np.vstack([runs.bounds.T, every])
        space = replace(
            Space.of(runs), bounds=np.column_stack([ends.min(axis=0), ends.max(axis=0)])
        )
        # Runs that were added near a best fit say nothing of what the design left out.
        is_designed = np.array([not name.startswith(REFINED) for name in runs.run_names])
        design = np.vstack([runs.params[is_designed | ~is_designed.any()], failed])
        design = np.unique(design, axis=0)
        equal = equalities(space, design, every)
        lower, upper = _warped(space.bounds.T, space.logged, np)
        width = np.where(upper > lower, upper - lower, np.maximum(abs(lower), 1e-30) * 1e-3)
        unit = (_warped(every, space.logged, np) - lower) / width
        region = failure_region(unit, np.arange(len(every)) < len(runs))
        return cls(
            lower, width, space.logged, equal, inequalities(space, design, every, equal), region
        )

    @property
    def is_whole_box(self) -> bool:
        return not (len(self.equal) or len(self.at_most) or self.failures)

    def __call__(self, params: Any, xp: Any = np) -> Any:
        return xp.exp(self.log_within(params, xp) - (self.outside(params, xp) ** 2).sum(axis=-1))

    def outside(self, params: Any, xp: Any = np) -> Any:
        """How far each parameter is past the box; 1 is far."""
        return xp.maximum(abs(self._unit(params, xp) - 0.5) - 0.5, 0) / _PAST_THE_BOX

    def log_within(self, params: Any, xp: Any = np) -> Any:
        """The logarithm of the support, whatever the box says."""
        total = -(self.equal.excess(params, xp) ** 2).sum(axis=-1)
        total -= (xp.maximum(self.at_most.excess(params, xp), 0) ** 2).sum(axis=-1)
        if self.failures:
            total -= xp.logaddexp(0, -self.failures.log_odds(self._unit(params, xp), xp))
        return total

    def holds(self, params: np.ndarray) -> Bool[np.ndarray, "..."]:
        return self.log_within(params) >= np.log(SUPPORTED)

    def margins(self, params: Float[np.ndarray, " d"]) -> Float[np.ndarray, " _"]:
        """Each is 0 or more where a search may go."""
        odds = (
            [self.failures.log_odds(self._unit(params, np)) - _SAFE_ODDS] if self.failures else []
        )
        return np.append(-self.at_most.excess(params), odds)

    def projected(self, params: Float[np.ndarray, "n d"], space: Space) -> Float[np.ndarray, "n d"]:
        """Onto the equalities, by the parameters that `space` leaves free. They may leave it."""
        size, weights = params.shape[1], self.equal.weights
        if not len(weights):
            return params
        spans = np.ptp(features(space.bounds.T), axis=0)
        gaps = features(params) @ weights.T - self.equal.limits
        moves = -gaps @ np.linalg.pinv(weights * spans).T * spans
        return params * np.exp(moves[:, size:]) + moves[:, :size]

    def sample(self, space: Space, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        """Up to `count` sets from a Sobol sequence over `space`, all of them supported."""
        kept = np.zeros((0, len(space.names)))
        for doubling in range(1 if self.is_whole_box else _MOST_DOUBLINGS):
            unit = unit_design(len(space.names), count << doubling, "sobol", seed)
            sets = self.projected(space.from_unit(unit), space)
            slack = 1e-9 * np.ptp(space.bounds, axis=1)
            sets = sets[
                ((sets >= space.bounds[:, 0] - slack) & (sets <= space.bounds[:, 1] + slack)).all(
                    axis=1
                )
            ]
            parts = np.array_split(sets, len(sets) // 4096 + 1)
            kept = np.concatenate([part[self.holds(part)] for part in parts])
            if len(kept) >= count:
                break
        if not len(kept):
            raise ValueError(
                f"No parameter set within `bounds` is like the runs: {self.reason(space.names)}"
            )
        return kept[:count]

    def reason(self, names: tuple[str, ...]) -> str:
        """What narrows the box, as a sentence."""
        parts = []
        if rules := self.rules(names):
            parts.append(f"all runs keep to the constraint {' and '.join(rules)}")
        if self.failures:
            columns = " and ".join(names[column] for column in self.failures.columns[:4])
            parts.append(f"the simulator failed for some values of {columns}")
        return "; ".join(parts) + "."

    def rules(self, names: tuple[str, ...]) -> list[str]:
        return [*self.equal.in_words(names, "="), *self.at_most.in_words(names, "<=")]

    def _unit(self, params: Any, xp: Any) -> Any:
        lead = (1,) * (params.ndim - 1)
        lower, width, logged = (x.reshape(*lead, -1) for x in (self.lower, self.width, self.logged))
        return (_warped(params, logged, xp) - lower) / width


def _warped(params: Any, logged: Any, xp: Any) -> Any:
    return xp.where(logged, xp.log(xp.where(params > 0, params, 1e-30)), params)
