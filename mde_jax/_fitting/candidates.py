"""The structures that `fit` chooses between, each fitted with or without a fold of the runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._conditioning import Inputs, Noise
from .._emulator import Correction, Model, Transform
from .._priors import Stores
from .condition import condition_firmly
from .groups import fit_modes, fit_windows, mean_run
from .intervals import output_sizes
from .time_shifts import align, learn_shifts
from .training import fit_stores, responses


class Frame(NamedTuple):
    power: float = 1.0
    shifted: bool = False
    on_prior: bool = False


class Recipe(NamedTuple):
    """A term at the output; `layout` "states" is noise through the prior's states instead."""

    frame: Frame = Frame()
    layout: str = "windows"
    rank: int = 1

    def words(self) -> str:
        if self.layout == "states":
            return "noise through the prior's states, with a term at the output"
        scale = {1: "outputs", 0.5: "roots of the outputs", 0: "logarithms of the outputs"}
        target = "prior's errors" if self.frame.on_prior else scale[self.frame.power]
        kind = "local in time" if self.layout == "windows" else "by principal component"
        extras = ["time shifts"] * self.frame.shifted
        extras += [f"{self.rank} learnt direction{'s' * (self.rank > 1)}"] * (self.rank > 0)
        return f"couplings {kind} on the {target}" + (", with " + " and ".join(extras)) * bool(
            extras
        )


MECHANISM = Recipe(Frame(on_prior=True), "states", 0)


@eqx.filter_jit
def _predict(model: Model, rows: np.ndarray) -> tuple[Array, Array]:
    forcing = model.inputs.forcing[rows] if model.inputs.by_run else None
    return jax.vmap(model.predict)(model.inputs.params[rows], forcing)


_responses = jax.jit(responses)
_forward = jax.jit(jax.vmap(Transform.forward, (None, 0)))


class Candidates:
    """Fits are remembered by (what, fold), and a fold of None means all runs.

    A held-out run is blanked, not removed, so that every fit has the same shapes and nothing
    is compiled twice.
    """

    def __init__(
        self,
        bare: Model,
        outputs: Float[np.ndarray, "n N p"],
        noise: Noise | None,
        response: Float[np.ndarray, "n N p"] | None,
        tick: Callable[[], object],
    ) -> None:
        self.bare, self.outputs, self.noise, self.tick = bare, outputs, noise, tick
        self._response, self._known = response, {}
        self.inputs: Inputs = bare.inputs
        self.unit = np.asarray(
            jax.jit(jax.vmap(Inputs.unit, (None, 0)))(self.inputs, self.inputs.params)
        )
        self.history = np.asarray(self.inputs.histories()) if self.inputs.by_run else None
        self.learns_stores = bare.prior is None and self.inputs.forcing.shape[-1] > 0
        self.size = np.nanmean(abs(outputs), axis=(0, 1))
        self.size = np.where(self.size > 0, self.size, 1.0)
        self.curved = np.nanmin(outputs, axis=(0, 1)) >= -0.01 * self.size
        count = min(len(outputs), 8 if len(outputs) <= 24 else 5)
        order = np.random.default_rng(0).permutation(len(outputs))
        self.folds = [np.sort(order[fold::count]) for fold in range(count)]

    def _once(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _without(self, fold: int | None) -> Float[np.ndarray, "n N p"]:
        outputs = self.outputs.copy()
        if fold is not None:
            outputs[self.folds[fold]] = np.nan
        return outputs

    def stores(self, fold: int | None) -> tuple[Stores, ...]:
        return self._once(("stores", fold), lambda: fit_stores(self.inputs, self._without(fold)))

    def response(self, fold: int | None) -> Float[np.ndarray, "n N p"] | None:
        """Of the prior alone, for every run."""
        if self.learns_stores:
            return np.asarray(_responses(self.stores(fold), self.inputs))
        return self._response

    def _framed(self, frame: Frame, fold: int | None) -> tuple[Correction, np.ndarray]:
        """A correction that has no term yet, and the anomalies that its terms are to fit."""
        outputs = self._without(fold)
        if frame.on_prior:
            outputs = outputs - self.response(fold)
        transform = Transform(jnp.asarray(self.size), jnp.asarray(self.curved), frame.power)
        values = np.asarray(_forward(transform, outputs))
        spread, shifts = output_sizes(values), None
        if frame.shifted:
            shifts = self._once(
                ("shifts", frame, fold), lambda: learn_shifts(self.unit, values / spread)
            )
            values = align(values, self.unit @ shifts)
        centre = mean_run(values)
        arrays = jax.device_put({"shifts": shifts, "centre": centre, "spread": spread})
        empty = Correction(
            transform, terms=(), weights=jnp.ones(0), on_prior=frame.on_prior, **arrays
        )
        return empty, (values - centre) / spread

    def correction(self, frame: Frame, terms: dict[Recipe, float], fold: int | None) -> Correction:
        empty, anomalies = self._framed(frame, fold)
        fitted = tuple(
            fit_windows(self.unit, self.history, anomalies, recipe.rank)
            if recipe.layout == "windows"
            else fit_modes(self.unit, anomalies, recipe.rank)
            for recipe in terms
        )
        weights = jnp.asarray(np.array(list(terms.values())) / sum(terms.values()))
        return dataclasses.replace(empty, terms=fitted, weights=weights)

    def model(self, weights: dict[Recipe, float], fold: int | None) -> Model:
        """The weighted mean of some recipes; those in one frame share its work."""
        frames: dict[Frame, dict[Recipe, float]] = {}
        for recipe, weight in weights.items():
            if recipe != MECHANISM:
                frames.setdefault(recipe.frame, {})[recipe] = weight
        shares, mechanism = [sum(terms.values()) for terms in frames.values()], None
        if MECHANISM in weights:
            assert self.noise is not None
            prior, plan, inputs = self.bare.system
            mechanism = condition_firmly(prior, plan, self.noise, inputs, self._without(fold))
            shares.insert(0, weights[MECHANISM])
        needed = fold is None or any(frame.on_prior for frame in frames)
        return Model(
            self.inputs,
            self.bare.prior,
            self.bare.plan,
            self.stores(fold) if self.learns_stores and needed else (),
            mechanism,
            tuple(self.correction(frame, terms, fold) for frame, terms in frames.items()),
            jnp.asarray(shares) if len(shares) > 1 else None,
        )

    def held_out(self, recipe: Recipe, fold: int) -> Float[np.ndarray, "2 runs N p"]:
        """The mean and standard deviation of a fold's runs, from everything fitted without them."""

        def make() -> np.ndarray:
            rows = self.folds[fold]
            padded = np.resize(rows, len(self.folds[0]))
            found = np.stack(_predict(self.model({recipe: 1.0}, fold), padded))[:, : len(rows)]
            self.tick()
            return found

        return self._once((recipe, fold), make)

    def all_held_out(self, recipe: Recipe) -> Float[np.ndarray, "2 n N p"]:
        found = np.empty((2, *self.outputs.shape))
        for fold, rows in enumerate(self.folds):
            found[:, rows] = self.held_out(recipe, fold)
        return found
