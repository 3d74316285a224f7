"""Leaky stores in layers, which suit any forcing and interpolate best.

A layer sees the drive and all earlier layers, so it is a linear recursion with coefficients that
vary in time: the paper's prior. Each store is a running mean of its inflow, and stays bounded.
"""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra import matmul, solve_diagonal
from .network import DataStatistics, Network, assembled, ramp, random_matrix, share

_LAYERS, _STORES, _HIDDEN = 3, 16, 32


@final
class LeakyStores(Network):
    def _layer(self, layer: int, own: dict[str, Array], seen: Array) -> tuple[Array, Array]:
        """The inflows, and the logits of the rates."""
        gain, gate, rate = (own[f"{name}{layer}"][None] for name in ("gain", "gate", "rate"))
        fed, opened, quickened = jnp.split(matmul(seen, self.matrices[f"layer{layer}"]), 3, axis=2)
        fed *= 1 + gain
        if f"offset{layer}" in own:
            fed += own[f"offset{layer}"][None]
        return fed * (1 + jnp.tanh(opened + gate)), rate + 2 * jnp.tanh(quickened)

    def initial(self, unit: Array, rest: Array) -> Array:
        own = self.constants(unit)
        if not self.spun_up:
            return own["start"]
        seen = (rest * (1 + own["drive"]))[None]
        for layer in range(self.layers):
            seen = jnp.concatenate([seen, self._layer(layer, own, seen)[0]], axis=2)
        return 0.2 * own["start"] + self.vectors["rested"][None] * seen[0, :, rest.shape[1] :]

    @property
    def layers(self) -> int:
        return len(self.matrices) - 1

    def advance(
        self, state: Array, unit: Array, drive: Array, width: Array | float
    ) -> tuple[Array, Array]:
        own = self.constants(unit)
        seen = drive * (1 + own["drive"][None])
        for layer, start in enumerate(jnp.split(state, self.layers, axis=1)):
            inflow, logit = self._layer(layer, own, seen)
            rate = share(logit + jnp.log(width))
            seen = jnp.concatenate([seen, solve_diagonal(1 - rate, rate * inflow, start)], axis=2)
        hidden = ramp(matmul(seen, self.matrices["hidden"]) + own["threshold"][None], 0.3)
        outputs = matmul(seen, self.vectors["direct"]) + matmul(hidden, self.vectors["readout"])
        return seen[-1, :, drive.shape[2] :], outputs * (1 + own["size"][None]) + own["level"][None]


def leaky_stores(statistics: DataStatistics, random: np.random.Generator) -> Network:
    columns, outputs = len(statistics.sources), len(statistics.peaks)
    seen = columns + _LAYERS * _STORES
    counts = {"drive": columns, "threshold": _HIDDEN, "size": outputs, "level": outputs}
    counts["start"] = _LAYERS * _STORES
    constants = {name: np.zeros(count) for name, count in counts.items()}
    matrices = {"hidden": random_matrix(random, seen, _HIDDEN, 1)}
    for layer in range(_LAYERS):
        # Without an offset, the stores of a flux run empty when it stops.
        for name in ("gain", "gate", "offset")[: 2 if statistics.is_flux else 3]:
            constants[f"{name}{layer}"] = np.zeros(_STORES)
        constants[f"rate{layer}"] = -np.log(
            np.geomspace(0.3, max(statistics.steps / 3, 1), _STORES)
        )
        parts = [
            random_matrix(random, columns + layer * _STORES, _STORES, s) for s in (1, 0.3, 0.3)
        ]
        matrices[f"layer{layer}"] = np.hstack(parts)
    vectors = {
        "direct": random_matrix(random, seen, outputs, 0.07),
        "readout": random_matrix(random, _HIDDEN, outputs, 0.07),
    }
    if statistics.spun_up:
        vectors["rested"] = np.ones(_LAYERS * _STORES)
    return assembled(LeakyStores, statistics, constants, matrices, vectors)
