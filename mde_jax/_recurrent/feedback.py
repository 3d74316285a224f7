"""Stores with feedback, for what oscillates or is under control.

The stores come in pairs that turn and decay. Through one saturating layer they feed back into
each other, so the feedback is bounded, and the stores with it.
"""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra import matmul
from .network import DataStatistics, Network, assembled, random_matrix, share

_PAIRS, _HIDDEN = 4, 24


@final
class FeedbackStores(Network):
    def advance(
        self, state: Array, unit: Array, drive: Array, width: Array | float
    ) -> tuple[Array, Array]:
        own = self.constants(unit)
        drive = drive * (1 + own["drive"][None])
        felt = matmul(drive, self.matrices["felt"]) + own["threshold"][None]
        fed = matmul(drive, self.matrices["fed"]) * (1 + own["gain"][None])
        rate, angle = share(own["rate"] + jnp.log(width)), jnp.exp(own["angle"]) * width
        keep, turn = ((1 - rate) * wave(angle) for wave in (jnp.cos, jnp.sin))
        # An undamped pair gains as much from a step as a damped one, but over more steps.
        intake = jnp.sqrt(share(self.constants(0 * unit)["rate"])) * width / 2
        turning = [
            jnp.concatenate(pair, axis=-1) for pair in ((keep, keep), (turn, -turn), (intake,) * 2)
        ]
        rows = (felt, fed) if isinstance(width, float) else (felt, fed, *turning)

        def step(now: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            felt, fed, keep, turn, intake = (*row, *turning)[:5]
            hidden = jnp.tanh(matmul(now, self.matrices["sensed"]) * (1 + own["sense"]) + felt)
            push = fed + matmul(hidden * (1 + own["action"]), self.vectors["returned"])
            now = keep * now + turn * jnp.roll(now, now.shape[1] // 2, axis=1) + intake * push
            return now, (now, hidden)

        state, (levels, hidden) = jax.lax.scan(step, state, rows)
        seen = jnp.concatenate([drive, levels * (1 + own["shown"][None]), hidden], axis=2)
        outputs = matmul(seen, self.vectors["readout"])
        return state, outputs * (1 + own["size"][None]) + own["level"][None]


def feedback_stores(statistics: DataStatistics, random: np.random.Generator) -> Network:
    columns, outputs, stores = len(statistics.sources), len(statistics.peaks), 2 * _PAIRS
    counts = {"drive": columns, "size": outputs, "level": outputs}
    counts |= dict.fromkeys(("start", "gain", "shown"), stores)
    counts |= dict.fromkeys(("sense", "action"), _HIDDEN)
    constants = {name: np.zeros(count) for name, count in counts.items()}
    swing, slow = statistics.swing, 3 / max(statistics.steps, 10)
    constants |= {
        "threshold": random.normal(0, 0.5, _HIDDEN),
        "rate": np.log([swing / 4, swing / 2, 1.0, 3 * slow]),
        "angle": np.log([swing, swing / 2, 0.3, slow]) + random.normal(0, 0.1, _PAIRS),
    }
    matrices = {
        "felt": random_matrix(random, columns, _HIDDEN, 0.5),
        "fed": random_matrix(random, columns, stores, 0.5),
        "sensed": random_matrix(random, stores, _HIDDEN, 0.5),
    }
    vectors = {
        "returned": random_matrix(random, _HIDDEN, stores, 0.1),
        "readout": random_matrix(random, columns + stores + _HIDDEN, outputs, 0.1),
    }
    if statistics.spun_up:
        vectors["rest"] = np.zeros((columns, stores))
    return assembled(FeedbackStores, statistics, constants, matrices, vectors)
