"""One step of a linear system, exactly: transition (h), push (k) and integrated noise.

No eigenvalue is used, so nothing is special about repeated, zero or complex ones. Matrices
have their two axes first and time last.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import TAYLOR_REACH, doubled, exponentials, small_matmul
from .._base import require_at_most

_MOST_NODES = 4096


class Rule(eqx.Module):
    """A quadrature rule for the noise integral, fitted to the prior's rates.

    The step is halved `halvings` times to resolve oscillation. Each part is cut into panels
    that shrink by half, `levels` times, towards its end, where a stiff mode keeps its memory.
    A panel has `order` Gauss nodes. Exponentials start `squarings` halvings below that.
    """

    order: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    halvings: int = eqx.field(static=True)
    squarings: int = eqx.field(static=True)

    @property
    def nodes(self) -> int:
        return self.order * (self.levels + 1) * 2**self.halvings


def gauss(order: int) -> tuple[list[float], list[float]]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def doublings(ratio: float) -> int:
    return math.ceil(math.log2(max(ratio, 1.0)))


def choose_rule(rate: float, frequency: float, norm: float, tolerance: float) -> Rule:
    """From the largest |eigenvalue|, |imaginary part| and norm of A dt."""
    halvings = doublings(frequency / 2)
    levels = doublings(rate / 2**halvings / 2)
    # A pair of replicas decays at twice the rate; graded panels see about that of 2.5.
    reach = 5.0 if levels else 2 * rate / 2**halvings

    def error(q: int) -> float:
        return math.factorial(q) ** 4 / (2 * q + 1) / math.factorial(2 * q) ** 3 * reach ** (2 * q)

    order = next(q for q in range(2, 16) if error(q) <= tolerance)
    rule = Rule(
        order, levels, halvings, doublings(2 * norm / TAYLOR_REACH / 2 ** (levels + halvings))
    )
    require_at_most(
        rule.nodes,
        _MOST_NODES,
        "quadrature nodes a step",
        "The prior oscillates far faster than the outputs are sampled; drop that mode.",
    )
    return rule


class Flow(NamedTuple):
    transition: Float[Array, "m m N"]
    push: Float[Array, "m 1 N"]
    nodes: Float[Array, "m m q N"]  # sqrt(w_q) exp(A s_q)


def flow(
    drift: Float[Array, "m m #N"],
    source: Float[Array, "m 1 N"],
    steps: Float[Array, " #N"],
    rule: Rule,
    extra_squarings: int = 0,
) -> Flow:
    """A `drift` and `steps` of length 1 stand for all steps, and are worked out once."""
    places, weights = (jnp.asarray(part, drift.dtype) for part in gauss(rule.order))
    width = (steps * 0.5 ** (rule.levels + rule.halvings))[None, None]
    shares = jnp.append(places, 1)[None, None, :, None]
    change, push = exponentials(
        (drift * width)[:, :, None] * shares,
        (source * width)[:, :, None],
        rule.squarings + extra_squarings,
    )
    push = push[:, :, -1:]
    identity = jnp.eye(len(drift), dtype=drift.dtype)[:, :, None, None]
    roots = jnp.sqrt(weights[None, None, :, None] * width[:, :, None])
    nodes = roots * (identity + change[:, :, :-1])

    def next_panel(carry: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], Array]:
        change, push = carry
        panel = small_matmul(identity + change[:, :, -1:], identity + change[:, :, :-1])
        carry = doubled(change, change), doubled(change[:, :, -1:], push)
        return carry, roots * 2 ** (level / 2) * panel

    if rule.levels:
        levels = jnp.arange(rule.levels, dtype=drift.dtype)
        (change, push), panels = jax.lax.scan(next_panel, (change, push), levels)
        panels = jnp.moveaxis(panels, 0, 2).reshape(*nodes.shape[:2], -1, nodes.shape[3])
        nodes = jnp.concatenate([nodes, panels], axis=2)
    change = change[:, :, -1:]
    for _ in range(rule.halvings):
        nodes = jnp.concatenate([nodes, small_matmul(identity + change, nodes)], axis=2)
        change, push = doubled(change, change), doubled(change, push)
    return Flow((identity + change)[:, :, 0], push[:, :, 0], nodes)
