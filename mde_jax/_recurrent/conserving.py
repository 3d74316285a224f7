"""Conserving stores, for a flux such as rain that becomes a flux such as flow.

Soil columns split what falls into four flows: what exceeds their capacity to take it in, what a
full soil rejects, what leaks, and what spills over a threshold. Two rows of non-linear
reservoirs route those. Every gain is positive, so more rain gives more flow, and dry weather
empties the stores. That makes this the kind that extrapolates best.

If a column such as temperature can switch the flux, a pack lies before each soil. Below a
threshold it holds what falls, and above it lets that go at a degree-day rate, as snow does.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._algebra import earlier, einsum, solve_stores, weighted_sum
from .network import DataStatistics, Network, assembled, ramp, share

_SOILS, _RESERVOIRS, _FLOWS = 4, 4, 4


class _Soil(NamedTuple):
    """A soil's level is 1 at its threshold."""

    size: Array
    softness: Array
    rejecting: Array
    spilling: Array
    leak: Array


def _soil_step(level: Array, row: tuple[Any, ...], soil: _Soil) -> tuple[Array, ...]:
    """The next level, and what was rejected and spilt. Implicit losses are stable at any rate."""
    taken, demand, width = row
    above, inverse = level - 1, 1 / soil.size
    rejected = taken * soil.rejecting * (1 + above * jax.lax.rsqrt(above**2 + soil.softness**2)) / 2
    spilt = ramp(above, soil.softness) - ramp(-jnp.ones_like(above), soil.softness)
    spilt *= soil.spilling if width is None else 1 - (1 - soil.spilling) ** width
    level = level + (taken - rejected) * inverse - spilt
    loss = soil.leak if width is None else soil.leak * width
    if demand is not None:
        loss = loss + demand * inverse * jax.lax.rsqrt(1 + level**2)
    return level / (1 + loss), rejected, spilt


def _reservoir_step(level: Array, row: tuple[Array, ...], rates: tuple[Array, Array]) -> Array:
    level = level + row[0]
    rate = rates[0] + rates[1] * jnp.abs(level)
    return level / (1 + (rate if row[1] is None else rate * row[1]))


def _pack_step(level: Array, row: tuple[Array, Array], _: None) -> Array:
    """It loses a smooth minimum of what it has and what may melt."""
    level, melt = level + row[0], row[1]
    ratio = jnp.minimum(level / melt, 1e4)
    return level - level * jax.lax.rsqrt(jnp.sqrt(1 + ratio**4))


def _through_packs(
    start: Array, rain: Array, warmth: Array, own: dict[str, Array], width: Array | float
) -> tuple[Array, Array]:
    """The packs' last levels, and what reaches the soils. `warmth` is 0 at the threshold."""
    blur = own["blur"][None]
    held = rain * share(-2 * warmth / blur) * (own["holding"] / (1 + own["holding"]))[None] * width
    melt = own["melting"][None] * (jax.nn.softplus(warmth / blur) * blur + 1e-5) * width
    levels = solve_stores(_pack_step, start, (held, melt), None)
    return levels[-1], rain + (earlier(start, levels) - levels) / width


@final
class ConservingStores(Network):
    """Here the runs are the last axis, so that these narrow arrays vectorise."""

    def initial(self, unit: Array, rest: Array) -> Array:
        own = self.constants(unit)
        stored = jnp.exp(own["stored"])
        packs = [jnp.exp(own["packed"])] if "packed" in own else []
        return jnp.concatenate([share(own["wetness"]), stored, 0 * stored, *packs], axis=1)

    def advance(
        self, state: Array, unit: Array, drive: Array, width: Array | float
    ) -> tuple[Array, Array]:
        logs = {name: value.T for name, value in self.constants(unit).items()}
        own, weights = (jax.tree.map(jnp.exp, part) for part in (logs, self.vectors))
        own["leak"] += jax.lax.stop_gradient(weights["least_leak"])
        steps = None if isinstance(width, float) else width
        drive, soils = jnp.swapaxes(drive, 1, 2), len(own["size"])
        counts = np.cumsum([soils, len(own["upper"]), len(own["lower"])])
        wetness, upper, lower, packs = jnp.split(state.T, counts)

        def mixed(name: str, columns: Array) -> Array:
            return weighted_sum(
                weights[name][:, None, :, None], list(jnp.moveaxis(columns, 1, 0)[:, :, None])
            )

        counts = np.cumsum([len(weights.get(name, ())) for name in ("sources", "sinks")])
        sources, sinks, switches = jnp.split(drive, counts, axis=1)
        rain, demand = mixed("sources", sources), None
        if "sinks" in weights:
            demand = mixed("sinks", sinks) * own["demand"][None] * width
        if "switches" in weights:
            warmth = mixed("switches", switches)
            drying = jax.nn.softplus(2 * warmth) * own["drying"][None] * width
            demand = drying if demand is None else demand + drying
            packs, rain = _through_packs(
                packs, rain, warmth - logs["melts_at"][None] / 4, own, width
            )
        taken = rain * jax.lax.rsqrt(1 + (rain * jnp.exp(-logs["capacity"])[None]) ** 2) * width
        shares = share(logs["rejecting"]), share(logs["spilling"])
        soil, rows = (
            _Soil(own["size"], own["softness"], *shares, own["leak"]),
            (taken, demand, steps),
        )
        levels = solve_stores(lambda *given: _soil_step(*given)[0], wetness, rows, soil)
        _, rejected, spilt = jax.vmap(_soil_step, (0, 0, None))(
            earlier(wetness, levels), rows, soil
        )
        flows = [
            (rain * width - taken) * own["excess_gain"][None],
            rejected * own["rejected_gain"][None],
            levels * (own["size"] * own["leak"] * own["leak_gain"])[None] * width,
            spilt * (own["size"] * own["spilt_gain"])[None],
        ]
        flow, ends = jnp.concatenate(flows, axis=1), [levels[-1]]
        for name, start in (("upper", upper), ("lower", lower)):
            inflow = einsum("tub,uv->tvb", flow, weights[name])
            rates = own[name], own[name] ** 2 * own[f"{name}_curve"]
            levels = solve_stores(_reservoir_step, start, (inflow, steps), rates)
            flow = earlier(start, levels) + inflow - levels
            ends.append(levels[-1])
        gains = own["gains"].reshape(len(own["base"]), *flow.shape[1:])
        parts = list(jnp.moveaxis(flow, 1, 0)[:, :, None])
        outputs = (
            weighted_sum(jnp.moveaxis(gains, 1, 0)[:, None], parts) / width + own["base"][None]
        )
        outputs *= jax.lax.rsqrt(jnp.sqrt(1 + (outputs / weights["ceiling"][None, :, None]) ** 4))
        return jnp.concatenate([*ends, packs]).T, jnp.swapaxes(outputs, 1, 2)


def conserving_stores(statistics: DataStatistics, random: np.random.Generator) -> Network:
    """The drive has sources, sinks and switches in turn. Sources and outputs have like means."""
    sources, outputs, steps = (
        int(statistics.sources.sum()),
        len(statistics.peaks),
        max(statistics.steps, 8),
    )
    mean = float(statistics.drive[statistics.sources].mean())
    volume = mean * statistics.steps

    def spread(least: float, most: float, count: int = _SOILS) -> np.ndarray:
        return random.permutation(np.linspace(np.log(least), np.log(most), count))

    def each(value: float, count: int = _SOILS) -> np.ndarray:
        return np.full(count, value)

    constants = {
        "capacity": spread(0.3, 10),
        "size": spread(volume / 30, volume),
        "softness": each(-1.2),
        "rejecting": each(0),
        "spilling": spread(0.02, 0.3),
        "leak": spread(0.3 / steps, 5 / steps),
        "wetness": each(-1),
        **{f"{flow}_gain": each(0) for flow in ("excess", "rejected", "leak", "spilt")},
        "upper": spread(3 / steps, 0.5, _RESERVOIRS),
        "lower": spread(0.1, 1, _RESERVOIRS),
        **{name: each(-2, _RESERVOIRS) for name in ("upper_curve", "lower_curve")},
        "stored": each(-4, _RESERVOIRS),
        "gains": each(0, outputs * _RESERVOIRS),
        "base": each(np.log(mean) - 4, outputs),
    }
    routes = random.normal(size=(_RESERVOIRS, _RESERVOIRS)) + 2 * np.eye(_RESERVOIRS)
    vectors = {
        "sources": np.full((sources, _SOILS), -np.log(sources)),
        "upper": random.normal(
            -np.log(_FLOWS * _SOILS * _RESERVOIRS), 1, (_FLOWS * _SOILS, _RESERVOIRS)
        ),
        "lower": routes - np.logaddexp.reduce(routes, axis=1, keepdims=True),
        # Runs cannot show a memory longer than themselves, and on a long record it would fill up.
        "least_leak": np.log(np.array(1 / steps)),
        "ceiling": np.log(1.5 * statistics.peaks),
    }
    if sinks := len(statistics.sources) - sources - statistics.switches:
        constants["demand"] = each(-1)
        vectors["sinks"] = np.full((sinks, _SOILS), -np.log(sinks))
    if switches := statistics.switches:
        constants |= {
            "melts_at": random.normal(0, 0.5, _SOILS),
            "blur": each(-2),
            "drying": each(-5),
        }
        constants |= {
            "holding": each(2),
            "melting": spread(3 * mean, 15 * mean),
            "packed": each(-4),
        }
        vectors["switches"] = np.full((switches, _SOILS), -np.log(switches))
    return assembled(ConservingStores, statistics, constants, {}, vectors, relevance=0.5)
