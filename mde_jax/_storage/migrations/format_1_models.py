"""The emulators that `fit` made in format 1. They have the methods that a `Predictor` calls."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._algebra import einsum, matmul, safe_sqrt, solve_diagonal, warp, weighted_sum
from ..._interface import Correlation, DesignInputs, Predictor, Query, forcing_kernel
from ..._mechanistic import Mechanistic, PriorMean
from ..._output_gp import Components, Windows
from ..._uncertainty import correlated_covariance, correlated_draw, lingering


def _ramp(value: Array) -> Array:
    """A smooth max(value, 0)."""
    return (value + jnp.sqrt(value**2 + 0.25)) / 2


def _gate(value: Array) -> Array:
    """From 0 to 2, and 1 at zero."""
    return 1 + value * jax.lax.rsqrt(1 + value**2)


class FirstStores(eqx.Module):
    """Two stores of the forcing itself, then three parallel chains and an overflow.

    Attributes:
        values, slopes: each constant at the centre of the bounds, and its change with each
            parameter. Rates are logarithms, per mean step.
        curvature: 1 for non-linear stores, 0 for linear ones.
    """

    values: dict[str, Float[Array, "..."]]
    slopes: dict[str, Float[Array, "... d"]]
    curvature: Float[Array, ""]
    forcing_floor: Float[Array, " k"]
    forcing_scale: Float[Array, " k"]
    output_floor: Float[Array, " p"]
    output_scale: Float[Array, " p"]

    def __call__(
        self, unit: Float[Array, " d"], forcing: Float[Array, "N k"], steps: Float[Array, " N"]
    ) -> Float[Array, "N p"]:
        # Far outside the design the constants level off, so that no rate overflows.
        unit = unit * jax.lax.rsqrt(1 + unit**2 / 16)
        own = {name: value + matmul(self.slopes[name], unit) for name, value in self.values.items()}
        rates, widths = jnp.exp(own["rates"]), steps / jnp.mean(steps)
        drive = ((forcing - self.forcing_floor[None]) / self.forcing_scale[None]).T
        main, wetting, side = (weighted_sum(mix, list(drive)) for mix in own["mix"])
        curve, empty = own["curves"] * self.curvature, jnp.zeros_like(rates)

        def layer(inflows: list[Array], rates: list[Array], start: Array) -> list[Array]:
            # Levels are in units of outflow. The implicit step is stable at any rate.
            decays = [1 / (1 + rate * widths) for rate in rates]
            pushes = [(1 - decay) * inflow for decay, inflow in zip(decays, inflows, strict=True)]
            return solve_diagonal(decays, pushes, list(start[: len(inflows)]))

        wetness, aside = layer([wetting, side], list(rates[:2]), own["start"][:2])
        wet = _gate(curve[0] + curve[1] * wetness)
        excess = _ramp(main - jnp.exp(own["thresholds"][0]))
        inflows = [main * wet + curve[2 + j] * excess + curve[5 + j] * wet for j in range(3)]
        first = layer(inflows, list(rates[2:5]), own["start"][2:])
        level = first[1] * jnp.exp(-own["thresholds"][1]) + curve[8] * wetness
        overflow = self.curvature * _ramp(4 * (level - 1)) / 4
        quickened = [rates[5 + j] * _gate(curve[9 + j] * first[j]) for j in range(3)]
        second = layer([*first, overflow], [*quickened, rates[8]], empty)
        third = layer([second[0], second[3]], list(rates[9:]), empty)
        levels = [aside, *first, *second, *third, main, jnp.ones_like(main)]
        outputs = jnp.stack([weighted_sum(gains, levels) for gains in own["gains"]], axis=1)
        return self.output_floor[None] + self.output_scale[None] * outputs


class FirstTerm(eqx.Module):
    """Processes with the kernel 1 + l + 1 / (1 + q), where `distances` give 1 + q.

    Under forcing by run, `averaging` adds the coordinates `recent`.
    """

    layout: Windows | Components
    bend: Float[Array, " d"]
    directions: Float[Array, "d rank"]
    distances: Float[Array, "features G n"]
    weights: Float[Array, "..."]
    slopes: Float[Array, "G d"]
    design: Float[Array, "n d"]
    whiten: Float[Array, "G n n"]
    nugget: Float[Array, " G"]
    scales: Float[Array, "..."]
    averaging: Float[Array, "G N"] | None
    recent: Float[Array, "G features"] | None

    def _near(self, warped: Array) -> Float[Array, "G n"]:
        turned = matmul(warped, self.directions)
        features = jnp.hstack([jnp.ones(1, warped.dtype), warped, turned, warped**2, turned**2])
        squared = einsum("f,fgn->gn", features, self.distances[: len(features)])
        if self.recent is not None:
            features = jnp.concatenate([self.recent, self.recent**2], axis=1)
            squared += einsum("gf,fgn->gn", features, self.distances[-features.shape[1] :])
        return 1 / squared

    def mean(self, unit: Array) -> Array:
        warped = warp(unit, self.bend)
        near = self._near(warped)
        trend = jnp.broadcast_to(jnp.append(warped, 1), (len(near), len(warped) + 1))
        return self.layout.mean(jnp.concatenate([near, trend], axis=1), self.weights)

    def variance(self, unit: Array) -> Array:
        warped = warp(unit, self.bend)
        sloped = self.slopes * warped[None]
        cross = 1 + matmul(sloped, self.design.T) + self._near(warped)
        explained = jnp.sum(einsum("gab,gb->ga", self.whiten, cross) ** 2, axis=1)
        left = jnp.maximum(2 + matmul(sloped, warped) - explained, 0)
        return self.layout.variance(left + self.nugget, self.scales)


def _forcing_kernel(inputs: DesignInputs, forcing: Array) -> Array:
    return forcing_kernel(inputs.history(forcing)[:, None], inputs.histories())


def _under(correction: Any, inputs: DesignInputs, forcing: Array | None) -> Any:
    if forcing is None or not inputs.by_run:
        return correction
    history = inputs.history(forcing)
    terms = [dataclasses.replace(x, recent=matmul(x.averaging, history)) for x in correction.terms]
    return dataclasses.replace(correction, terms=tuple(terms))


class FirstMethod(eqx.Module):
    """`weights` are those of the `prior`, if it is conditioned, and then of the `corrections`."""

    prior: Mechanistic | PriorMean | None
    stores: tuple[FirstStores, ...]
    corrections: tuple[Any, ...]
    weights: Float[Array, " members"]

    length_refusal: ClassVar[str] = (
        "This emulator is from a file of format 1, and takes only a forcing of the runs' {steps} "
        "steps, all at once. Fit it again: mde.fit(emulator.runs)."
    )

    def _alone(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Any:
        if self.prior is not None:
            system = self.prior.system if isinstance(self.prior, Mechanistic) else self.prior
            return system.mean(inputs, params, forcing)
        rows = inputs.forcing if forcing is None else forcing
        return sum(each(inputs.unit(params), rows, inputs.steps) for each in self.stores)

    def _corrected(
        self, correction: Any, inputs: DesignInputs, params: Array, forcing: Array | None
    ) -> Array:
        value = _under(correction, inputs, forcing).mean(inputs.unit(params))
        if forcing is None or inputs.by_run:
            return (
                value + self._alone(inputs, params, forcing) if correction.on_residuals else value
            )
        if not correction.on_residuals:
            value -= self._alone(inputs, params, None)
        return self._alone(inputs, params, forcing) + _forcing_kernel(inputs, forcing) * value

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        parts = [self._corrected(each, inputs, params, forcing) for each in self.corrections]
        if isinstance(self.prior, Mechanistic):
            parts.insert(0, self.prior.mean(inputs, params, forcing))
        return weighted_sum(self.weights, parts)

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: Any
    ) -> Array:
        parts = [_under(x, inputs, forcing).std(inputs.unit(params)) for x in self.corrections]
        if isinstance(self.prior, Mechanistic):
            parts.insert(0, self.prior.posterior_std(inputs, params, forcing, tables))
        return weighted_sum(self.weights, parts)


class FirstUncertainty(eqx.Module):
    scale: Float[Array, "N p"]
    floor: Float[Array, " p"]
    correlation: Correlation
    level: Float[Array, " p"]
    base: Float[Array, " p"]
    relative: Float[Array, " p"]
    response: Float[Array, " p"]

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        inputs = predictor.inputs
        params, forcing, tables = query
        mean = predictor.mean(params, forcing)
        own = predictor.method.posterior_std(
            inputs, params, forcing if inputs.by_run else None, tables
        )
        std = self.scale * (own + self.floor[None])
        if forcing is None or inputs.by_run:
            return mean, std
        kept = _forcing_kernel(inputs, forcing) ** 2
        decay = inputs.decay[:, 1:2]
        alone = (self.base**2 + jnp.mean(std**2, axis=0))[None]
        alone += self.relative[None] ** 2 * lingering(mean - self.level[None], decay)
        moved = self.response[None] ** 2 * lingering(mean - predictor.mean(params, None), decay)
        return mean, safe_sqrt(kept * (std**2 + moved) + (1 - kept) * jnp.maximum(alone, std**2))

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        return correlated_draw(predictor, query, key)

    def covariance(self, predictor: Predictor, query: Query) -> Array:
        return correlated_covariance(predictor, query)

    def correlation_over(self, length: int) -> Correlation:
        return self.correlation


RECORDS = {
    "first_method": (FirstMethod, "prior stores corrections weights"),
    "first_uncertainty": (FirstUncertainty, "scale floor correlation level base relative response"),
    "first_term": (
        FirstTerm,
        "layout bend directions distances weights slopes design whiten nugget scales averaging "
        "recent",
    ),
    "first_stores": (
        FirstStores,
        "values slopes curvature forcing_floor forcing_scale output_floor output_scale",
    ),
}
