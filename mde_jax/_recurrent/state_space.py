"""A general non-linear state-space model, small enough for Gauss-Newton.

Its stores leak, and feed each other through one saturating layer; a second layer reads them out.
Some may be stocks instead. A stock adds up the forcing, feels no other store and all but never
leaks, so it keeps a charge or a total for as long as a record lasts.
"""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra import matmul
from .network import DataStatistics, Network, Stocks, assembled, random_matrix, share

_READING, _MOST_STOCKS = 24, 3
_STOCK_LEAK = 0.01  # over a whole run, at first
_FIXED = "intake", "coupled", "steady"


@final
class StateSpace(Network):
    """Training leaves three of its vectors alone.

    They are each store's `intake`, whether it is `coupled` to the others, and whether it has a
    `steady` inflow. The least such inflow would fill a stock in the end.
    """

    def advance(
        self, state: Array, unit: Array, drive: Array, width: Array | float
    ) -> tuple[Array, Array]:
        own = self.constants(unit)
        intake, coupled, steady = (jax.lax.stop_gradient(self.vectors[name]) for name in _FIXED)
        drive = drive * jnp.exp(own["drive"])[None]
        felt = matmul(drive, self.matrices["felt"]) + own["threshold"][None]
        fed = matmul(drive, self.vectors["fed"]) + (steady[None] * own["inflow"])[None]
        returned = self.vectors["returned"] * coupled[None]
        rates = share(own["rate"] + jnp.log(width)), intake[None] * jnp.exp(own["gain"])
        if isinstance(width, float):
            rows = felt, fed
        else:
            rows = (
                felt,
                fed,
                rates[0],
                rates[1][None] * width / (1 + (width - 1) * share(own["rate"])[None]),
            )

        def step(now: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            felt, fed, rate, intake = (*row, *rates)[:4]
            hidden = jnp.tanh(matmul(now, self.matrices["sensed"]) + felt)
            now = now - rate * now + intake * (matmul(hidden, returned) + fed)
            return now, now

        state, levels = jax.lax.scan(step, state, rows)
        seen = jnp.concatenate([drive, levels], axis=2)
        hidden = jnp.tanh(matmul(seen, self.matrices["hidden"]) + own["bias"][None])
        outputs = matmul(hidden, self.vectors["readout"]) + matmul(seen, self.vectors["direct"])
        return state, outputs * jnp.exp(own["size"])[None] + own["level"][None]


def state_space(
    statistics: DataStatistics, random: np.random.Generator, leaking: int = 6, hidden: int = 16
) -> Network:
    """Without stocks, ordinary stores take their places, so that both compile as one."""
    columns, outputs, steps = (
        len(statistics.sources),
        len(statistics.peaks),
        max(statistics.steps, 8),
    )
    stocks, stores = statistics.stocks, leaking + min(columns, _MOST_STOCKS)
    coupled = np.arange(stores) < (leaking if stocks else stores)
    rates = np.full(stores, _STOCK_LEAK / steps)
    rates[coupled] = np.geomspace(0.7, (3 if stocks else 1) / steps, coupled.sum())
    fed = random_matrix(random, columns, stores, 0.5)
    if stocks and columns <= _MOST_STOCKS:
        fed[:, leaking:] = np.eye(columns) / 2
    counts = {"drive": columns, "size": outputs, "level": outputs}
    counts |= dict.fromkeys(("start", "gain", "inflow"), stores)
    constants = {name: np.zeros(count) for name, count in counts.items()}
    constants |= {
        "threshold": random.normal(0, 0.5, hidden),
        "bias": random.normal(0, 0.8, _READING),
    }
    constants["rate"] = np.log(rates / (1 - rates))
    steady = coupled | (stocks is Stocks.WITH_STEADY_FLOW)
    constants["inflow"] = -(statistics.drive @ fed) * (steady & ~coupled)
    matrices = {
        "felt": random_matrix(random, columns, hidden, 0.5),
        "sensed": random_matrix(random, stores, hidden, 0.5),
        "hidden": random_matrix(random, columns + stores, _READING, 1.0),
    }
    vectors = {
        "fed": fed,
        "returned": random_matrix(random, hidden, stores, 0.1),
        "readout": random_matrix(random, _READING, outputs, 0.1),
        "direct": random_matrix(random, columns + stores, outputs, 0.1),
        "intake": np.maximum(rates, 3 / steps),  # so a store can lose its leak and keep its inflow
        "coupled": coupled,
        "steady": steady,
    }
    if statistics.spun_up:
        vectors["rest"] = np.zeros((columns, stores))
    return assembled(StateSpace, statistics, constants, matrices, vectors)
