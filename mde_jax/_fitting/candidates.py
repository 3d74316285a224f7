"""The structures that `fit` chooses between, each fitted with or without a fold of the runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .._conditioning import Inputs, Noise, logarithmic_bend
from .._emulator import (
    Clusters,
    Correction,
    Model,
    Modes,
    OutputTerm,
    Transform,
    Windows,
    tolerated_rounding,
)
from .condition import condition_firmly
from .groups import fit_clusters, fit_modes, fit_windows, mean_run
from .intervals import output_sizes
from .kernels import Freedom
from .time_shifts import align, learn_shifts


class Frame(NamedTuple):
    power: float = 1.0
    shifted: bool = False
    on_prior: bool = False


class Recipe(NamedTuple):
    """A term at the output; `layout` "states" is noise through the prior's states instead."""

    frame: Frame = Frame()
    layout: str = "windows"
    freedom: Freedom = Freedom()

    def words(self) -> str:
        if self.layout == "states":
            return "noise through the prior's states, with a term at the output"
        scale = {1: "outputs", 0.5: "roots of the outputs", 0: "logarithms of the outputs"}
        target = "mechanism's errors" if self.frame.on_prior else scale[self.frame.power]
        rank, tilted, guided = self.freedom
        extras = ["time shifts"] * self.frame.shifted + ["guided directions"] * guided
        extras += [f"{rank} learnt direction{'s' * (rank > 1)}"] * (rank > 0)
        extras += ["a varying size"] * tilted
        words = f"couplings {_LAYOUTS[self.layout][2]} on the {target}"
        return f"{words}, with {', '.join(extras)}" if extras else words


_LAYOUTS = {
    "windows": (Windows, fit_windows, "local in time"),
    "modes": (Modes, fit_modes, "by principal component"),
    "clusters": (Clusters, fit_clusters, "by cluster of steps"),
}
_ROUNDING = 3 * np.finfo(np.float32).eps  # with room for all runs' being denser than a fold's
_MOST_SIDE_BY_SIDE = 256  # runs
MECHANISM = Recipe(Frame(on_prior=True), "states", Freedom(0))


def _predict(model: Model, params: Any, forcing: Any) -> tuple[Array, Array]:
    def one(params: Array, forcing: Array | None) -> tuple[Array, Array]:
        if model.prior is None:
            return model.mean(params, None), model.own_std(params, None, None)
        mean = model.mean(params, forcing)
        return mean, 0 * mean if model.inputs.by_run else model.own_std(params, None, None)

    return jax.vmap(one)(params, forcing)


_with_prior, _without_prior = eqx.filter_jit(_predict), quick_jit(_predict)
_forward = quick_jit(jax.vmap(Transform.forward, (None, 0)))
unit_params = quick_jit(jax.vmap(Inputs.unit, (None, 0)))


class Candidates:
    """Fits are remembered by (what, fold), and a fold of None means all runs.

    A held-out run is blanked, not removed, so that every fit has the same shapes and nothing
    is compiled twice. `response(fold)` is the mechanism's for every run, if there is one.
    """

    def __init__(
        self,
        bare: Model,
        outputs: Float[np.ndarray, "n N p"],
        folds: np.ndarray,
        noise: Noise | None,
        response: Callable[[int | None], np.ndarray] | None,
        tick: Callable[[], object],
    ) -> None:
        self.bare, self.outputs, self.noise, self.tick = bare, outputs, noise, tick
        self.response, self._known = response, {}
        self.inputs: Inputs = bare.inputs
        self.unit = np.asarray(unit_params(self.inputs, self.inputs.params))
        self.size = np.nanmean(abs(outputs), axis=(0, 1))
        self.size = np.where(self.size > 0, self.size, 1.0)
        self.curved = np.nanmin(outputs, axis=(0, 1)) >= -0.01 * self.size
        self.folds = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]

    def _once(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _without(self, fold: int | None) -> Float[np.ndarray, "n N p"]:
        outputs = self.outputs.copy()
        if fold is not None:
            outputs[self.folds[fold]] = np.nan
        return outputs

    def _framed(self, frame: Frame, fold: int | None) -> tuple[Correction, np.ndarray]:
        """A correction that has no term yet, and the anomalies that its terms are to fit."""
        outputs = self._without(fold)
        if frame.on_prior and self.response is not None:
            outputs = outputs - self.response(fold)
        transform = Transform(jax.device_put(self.size), jax.device_put(self.curved), frame.power)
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
            transform, terms=(), weights=arrays["spread"], on_prior=frame.on_prior, **arrays
        )
        return empty, (values - centre) / spread

    def correction(self, frame: Frame, terms: dict[Recipe, float], fold: int | None) -> Correction:
        empty, anomalies = self._framed(frame, fold)
        fitted = tuple(
            _LAYOUTS[recipe.layout][1](
                self.unit, anomalies, recipe.freedom, logarithmic_bend(self.inputs)
            )
            for recipe in terms
        )
        weights = jax.device_put(np.array(list(terms.values())) / sum(terms.values()))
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
        return dataclasses.replace(
            self.bare,
            mechanism=mechanism,
            corrections=tuple(
                self.correction(frame, terms, fold) for frame, terms in frames.items()
            ),
            weights=jax.device_put(np.array(shares)) if len(shares) > 1 else None,
        )

    def _predicted(self, model: Model, fold: int) -> Float[np.ndarray, "2 runs N p"]:
        rows, inputs = self.folds[fold], self.inputs
        padded = np.resize(rows, max(map(len, self.folds)))
        forcing = np.asarray(inputs.forcing)[padded] if inputs.by_run else None
        predict = _without_prior if self.bare.prior is None else _with_prior
        return np.array(predict(model, np.asarray(inputs.params)[padded], forcing))[:, : len(rows)]

    def settle_nugget(self) -> None:
        """Raise the mechanism's nugget until its covectors hold in float32."""
        truth, random = self.outputs[self.folds[0]], np.random.default_rng(0)
        while self.noise is not None and self.noise.nugget < 1e-3:
            model = self.model({MECHANISM: 1.0}, 0)
            rounded = eqx.tree_at(
                lambda each: each.mechanism.covectors.values,
                model,
                replace_fn=lambda x: jax.device_put(
                    np.asarray(x) * random.normal(1, _ROUNDING, x.shape)
                ),
            )
            exact, moved = (self._predicted(each, 0)[0] for each in (model, rounded))
            error = np.sqrt(
                np.ma.masked_invalid((exact - truth) ** 2).mean(axis=(0, 1)).filled(np.inf)
            )
            if (
                np.std(moved - exact, axis=(0, 1)) <= tolerated_rounding(error, self.outputs)
            ).all():
                return
            self.noise = dataclasses.replace(self.noise, nugget=5 * self.noise.nugget)

    def held_out(self, recipe: Recipe, fold: int) -> Float[np.ndarray, "2 runs N p"]:
        """The mean and standard deviation of a fold's runs, from everything fitted without them."""

        def make() -> np.ndarray:
            found = self._predicted(self.model({recipe: 1.0}, fold), fold)
            if self.bare.prior is None and recipe.frame.on_prior and self.response is not None:
                found[0] += self.response(fold)[self.folds[fold]]
            self.tick()
            return found

        return self._once((recipe, fold), make)

    def prepare(self, recipes: list[Recipe]) -> None:
        """Fit them to every fold side by side, unless that could take too much memory."""
        if self.bare.prior is None and len(self.outputs) <= _MOST_SIDE_BY_SIDE:
            jobs = [(recipe, fold) for fold in range(len(self.folds)) for recipe in recipes]
            list(on_all_cores(lambda job: self.held_out(*job), jobs, warm=len(self._known) > 0))

    def all_held_out(self, recipe: Recipe) -> Float[np.ndarray, "2 n N p"]:
        found = np.empty((2, *self.outputs.shape))
        for fold, rows in enumerate(self.folds):
            found[:, rows] = self.held_out(recipe, fold)
        return found

    def blended(self, weights: dict[Recipe, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The held-out mean and standard deviation, and without a prior the recipes' spread."""
        found, shares = np.array(list(map(self.all_held_out, weights))), list(weights.values())
        mean, std = np.tensordot(shares, found, 1)
        spread = np.sqrt(np.tensordot(shares, (found[:, 0] - mean) ** 2, 1))
        return mean, std, spread * (self.bare.prior is None)


def recipes_of(model: Model) -> dict[Recipe, float]:
    """Those of a model without a prior, with their weights."""
    found, shares = {}, [1.0] if model.weights is None else np.asarray(model.weights)
    for correction, share in zip(model.corrections, shares, strict=True):
        frame = Frame(
            correction.transform.power, correction.shifts is not None, correction.on_prior
        )
        for term, weight in zip(correction.terms, np.asarray(correction.weights), strict=True):
            layout = next(name for name, x in _LAYOUTS.items() if isinstance(term.layout, x[0]))
            found[Recipe(frame, layout, _freedom(term))] = float(share * weight)
    return found


def _freedom(term: OutputTerm) -> Freedom:
    if term.freedom is None:  # from format 2
        return Freedom(int(np.asarray(term.directions).any(axis=0).sum()))
    rank, tilted, guided = np.asarray(term.freedom).tolist()
    return Freedom(rank, bool(tilted), bool(guided))
