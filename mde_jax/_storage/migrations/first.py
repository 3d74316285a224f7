"""Format 1: emulators that hold on their design's steps alone."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._algebra import einsum, matmul, safe_sqrt, weighted_sum
from ..._conditioning import Table, likeness, query_variance
from ..._emulator import Correction, Dynamics, Model, OutputTerm, lingering
from ..._priors import bend
from ..._runs import unit_in
from .first_stores import FirstStores


class FirstTerm(OutputTerm):
    """`distances` give 1 + q. Under forcing by run, `averaging` adds coordinates: `recent`."""

    averaging: Float[Array, "G N"] | None
    recent: Float[Array, "G features"] | None

    def _near(self, bent: Array) -> Float[Array, "G n"]:
        features = self.features(bent)[0]
        squared = einsum("f,fgn->gn", features, self.distances[: len(features)])
        if self.recent is not None:
            features = jnp.concatenate([self.recent, self.recent**2], axis=1)
            squared += einsum("gf,fgn->gn", features, self.distances[-features.shape[1] :])
        return 1 / squared

    def mean(self, unit: Array) -> Array:
        bent = bend(unit, self.bend)
        near = self._near(bent)
        trend = jnp.broadcast_to(jnp.append(bent, 1), (len(near), len(bent) + 1))
        return self.layout.mean(jnp.concatenate([near, trend], axis=1), self.weights)

    def variance(self, unit: Array) -> Array:
        bent = bend(unit, self.bend)
        return self.unexplained(bent, self._near(bent))


class FirstModel(Model):
    """Under the design's forcing, or with only a mechanism, it is a `Model` like any other."""

    stores: tuple[FirstStores, ...] = ()

    takes_any_length: ClassVar[bool] = False

    def _alone(self, params: Array, forcing: Array | None) -> Array:
        if not self.stores:
            return Dynamics(self.inputs, self.prior, self.plan).run(params, forcing).mean
        rows = self.inputs.forcing if forcing is None else forcing
        parts = [each(self.inputs.unit(params), rows, self.inputs.steps) for each in self.stores]
        return sum(parts[1:], parts[0])

    def _familiarity(self, forcing: Array) -> Array:
        return likeness(self.inputs.history(forcing)[:, None], self.inputs.histories())

    def _under(self, correction: Correction, forcing: Array | None) -> Correction:
        if forcing is None or not self.inputs.by_run:
            return correction
        history, given = self.inputs.history(forcing), correction.terms
        terms = [dataclasses.replace(x, recent=matmul(x.averaging, history)) for x in given]  # pyright: ignore[reportAttributeAccessIssue]
        return dataclasses.replace(correction, terms=tuple(terms))

    def _corrected(self, correction: Correction, params: Array, forcing: Array | None) -> Array:
        value = self._under(correction, forcing).mean(self.inputs.unit(params))
        if forcing is None or self.inputs.by_run:
            return value + self._alone(params, forcing) if correction.on_prior else value
        if not correction.on_prior:
            value -= self._alone(params, None)
        return self._alone(params, forcing) + self._familiarity(forcing) * value

    def _blend(self, parts: list[Array]) -> Array:
        return parts[0] if self.weights is None else weighted_sum(self.weights, parts)

    def mean(self, params: Array, forcing: Array | None) -> Array:
        parts = [self._corrected(each, params, forcing) for each in self.corrections]
        if self.mechanism is not None:
            bare = Model(self.inputs, self.prior, self.plan, self.mechanism)
            parts.insert(0, bare.mean(params, forcing))
        return self._limited(self._blend(parts), forcing)

    def own_std(self, params: Array, forcing: Array | None, tables: Table | None) -> Array:
        unit = self.inputs.unit(params)
        parts = [self._under(each, forcing).std(unit) for each in self.corrections]
        if self.mechanism is not None:
            stack = self.mechanism.stack(*self.system)
            parts.insert(0, safe_sqrt(query_variance(stack, tables, params, forcing)))
        return self._blend(parts)

    def predict(
        self, params: Array, forcing: Array | None, tables: Table | None = None
    ) -> tuple[Array, Array]:
        mean, bars, by_run = self.mean(params, forcing), self.forced_bars, self.inputs.by_run
        if self.design_bars is None or bars is None:
            return mean, self.own_std(params, forcing, tables)
        std = self.design_bars(mean, self.own_std(params, forcing if by_run else None, tables))
        if forcing is None or by_run:
            return mean, std
        kept, decay = self._familiarity(forcing) ** 2, self.inputs.decay[:, 1:2]
        alone = (bars.base**2 + jnp.mean(std**2, axis=0))[None]
        alone += bars.relative[None] ** 2 * lingering(mean - bars.level[None], decay)
        moved = bars.response[None] ** 2 * lingering(mean - self.mean(params, None), decay)
        return mean, safe_sqrt(kept * (std**2 + moved) + (1 - kept) * jnp.maximum(alone, std**2))


def upgraded(node: Any, arrays: dict[str, Any]) -> Any:
    """A tree of records of format 1, in format 2. New arrays are added to `arrays`."""
    if isinstance(node, list):
        return [upgraded(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: upgraded(item, arrays) for key, item in node.items()}
    tag, fields = node.get("module"), node.get("fields", {})
    if tag == "runs":
        units = {f"{x}_units": [*map(unit_in, fields[f"{x}_names"])] for x in ("output", "forcing")}
        count = len(fields["param_names"])
        kinds = {"scales": ["linear"] * count, "levels": [[]] * count}
        return _record(tag, {"calendar": "standard", **units, **kinds} | fields)
    if tag == "emulator":
        return _record(tag, fields | {"quick": False})
    if tag == "inputs":
        return _record(tag, fields | {"seen": None, "code": "", "coordinates": None})
    if tag == "output_term":
        return _record("first_term", fields | {"recent": None, "product": None})
    if tag == "stores":
        return _record("first_stores", fields)
    return _model(fields, arrays) if tag == "model" else node


def _record(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"module": tag, "fields": fields}


def _model(fields: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    new: dict[str, Any] = dict.fromkeys(
        ("learnt", "response", "shortcut", "design_bars", "forced_bars", "limits")
    )
    if (bars := fields["error_bars"]) is not None:
        unused = dict.fromkeys(
            ["pedestals", "powers", "scatter", "size", "abrupt", "disputed", "novel", "memory"]
        )
        new |= {
            tag: _record(tag, bars["fields"] | unused) for tag in ("design_bars", "forced_bars")
        }
    if (softness := fields["softness"]) is not None:
        width = arrays[softness["array"]]
        arrays["lower"], arrays["upper"] = 0 * width, width + float("inf")
        ends = {name: {"array": name} for name in ("lower", "upper")}
        free = dict.fromkeys(("directions", "lasting"), [0] * len(width))
        new["limits"] = _record("limits", ends | free | {"softness": softness})
    return _record("first_model", fields | new)
