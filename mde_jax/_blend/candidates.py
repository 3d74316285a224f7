"""The candidates of model selection, each fitted with or without a fold of the runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .._interface import DesignInputs, Method
from .._mechanistic import Noise, PriorMean, condition_mechanistic
from .._output_gp import Candidate, OutputGP, OutputGPFitter
from .._statistics import RunSeries, tolerated_rounding
from .blend import Blend

_ROUNDING = 3 * np.finfo(np.float32).eps  # with room for all runs' being denser than a fold's
_MOST_SIDE_BY_SIDE = 256  # runs


class MechanisticCandidate(NamedTuple):
    """The paper's emulator, as one candidate beside the Gaussian processes on the outputs."""

    def words(self) -> str:
        return "the prior, conditioned on the runs through its states"


MECHANISTIC = MechanisticCandidate()
Entry = Candidate | MechanisticCandidate


def _predict(method: Method, inputs: DesignInputs, params: Any, forcing: Any) -> Any:
    def one(params: Array, forcing: Array | None) -> tuple[Array, Array]:
        mean = method.mean(inputs, params, forcing)
        return mean, 0 * mean if inputs.by_run else method.posterior_std(inputs, params, None, None)

    return jax.vmap(one)(params, forcing)


_with_prior, _without_prior = eqx.filter_jit(_predict), quick_jit(_predict)


class Candidates:
    """Cross-validation. Each prediction is remembered, and a fold of None means all runs.

    A held-out run is blanked, not removed, so that every fit has the same shapes and nothing
    is compiled twice.

    Attributes:
        given: a tuned prior with its noise, if there is one.
        response: for a fold, the outputs of that prior or of the networks in every run, if
            there is either.
    """

    def __init__(
        self,
        inputs: DesignInputs,
        outputs: RunSeries,
        folds: np.ndarray,
        given: tuple[PriorMean, Noise] | None,
        response: Callable[[int | None], RunSeries] | None,
        tick: Callable[[], object],
    ) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.folds = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
        self.given, self.response = given, response
        self.fitter = OutputGPFitter(inputs, outputs)
        self._tick = tick
        self._predictions: dict[tuple[Entry, int], np.ndarray] = {}

    def _without(self, fold: int | None) -> RunSeries:
        outputs = self.outputs.copy()
        if fold is not None:
            outputs[self.folds[fold]] = np.nan
        return outputs

    def processes(self, weights: dict[Entry, float], fold: int | None) -> OutputGP:
        own = {each: weight for each, weight in weights.items() if isinstance(each, Candidate)}
        response = None
        if self.response is not None and any(each.target.on_residuals for each in own):
            response = self.response(fold)
        return self.fitter.fit(own, self._without(fold), response)

    def method(self, weights: dict[Entry, float], fold: int | None) -> Method:
        """The weighted mean of some candidates."""
        if self.given is None:
            return self.processes(weights, fold)
        mechanism, noise = self.given
        if MECHANISTIC in weights:
            outputs, weight = self._without(fold), weights[MECHANISTIC]
            mechanism = condition_mechanistic(mechanism, noise, self.inputs, outputs, weight)
        if list(weights) == [MECHANISTIC]:
            return mechanism
        return Blend(mechanism, self.processes(weights, fold))

    def _predicted(self, method: Method, fold: int) -> Float[np.ndarray, "2 runs N p"]:
        rows, inputs = self.folds[fold], self.inputs
        padded = np.resize(rows, max(map(len, self.folds)))
        params = np.asarray(inputs.params)[padded]
        forcing = np.asarray(inputs.forcing)[padded] if inputs.by_run else None
        predict = _without_prior if self.given is None else _with_prior
        return np.array(predict(method, inputs, params, forcing))[:, : len(rows)]

    def settle_nugget(self) -> None:
        """Raise the nugget of the prior's noise until its covectors hold in float32."""
        truth = self.outputs[self.folds[0]]
        random = np.random.default_rng(0)

        def rounded(values: Array) -> Array:
            return jax.device_put(np.asarray(values) * random.normal(1, _ROUNDING, values.shape))

        while self.given is not None and self.given[1].nugget < 1e-3:
            method = self.method({MECHANISTIC: 1.0}, 0)
            twin = eqx.tree_at(
                lambda x: x.conditioning.covectors.values, method, replace_fn=rounded
            )
            exact = self._predicted(method, 0)[0]
            rounding = np.std(self._predicted(twin, 0)[0] - exact, axis=(0, 1))
            squares = np.ma.masked_invalid((exact - truth) ** 2).mean(axis=(0, 1)).filled(np.inf)
            if (rounding <= tolerated_rounding(np.sqrt(squares), self.outputs)).all():
                return
            system, noise = self.given
            self.given = system, dataclasses.replace(noise, nugget=5 * noise.nugget)

    def held_out(self, entry: Entry, fold: int) -> Float[np.ndarray, "2 runs N p"]:
        """The mean and standard deviation of a fold's runs, from everything fitted without them."""
        if (entry, fold) not in self._predictions:
            found = self._predicted(self.method({entry: 1.0}, fold), fold)
            if self.given is None and self.response is not None and needs_mechanism(entry):
                found[0] += self.response(fold)[self.folds[fold]]
            self._predictions[entry, fold] = found
            self._tick()
        return self._predictions[entry, fold]

    def prepare(self, entries: list[Entry]) -> None:
        """Fit them to every fold side by side, unless that could take too much memory."""
        if self.given is None and len(self.outputs) <= _MOST_SIDE_BY_SIDE:
            jobs = [(entry, fold) for fold in range(len(self.folds)) for entry in entries]
            list(on_all_cores(lambda job: self.held_out(*job), jobs, warm=bool(self._predictions)))

    def all_held_out(self, entry: Entry) -> Float[np.ndarray, "2 n N p"]:
        found = np.empty((2, *self.outputs.shape))
        for fold, rows in enumerate(self.folds):
            found[:, rows] = self.held_out(entry, fold)
        return found

    def blended(self, weights: dict[Entry, float]) -> tuple[RunSeries, RunSeries, RunSeries]:
        """The held-out mean and standard deviation, and without a prior the members' spread."""
        found = np.array(list(map(self.all_held_out, weights)))
        shares = list(weights.values())
        mean, std = np.tensordot(shares, found, 1)
        spread = np.sqrt(np.tensordot(shares, (found[:, 0] - mean) ** 2, 1))
        return mean, std, spread * (self.given is None)


def needs_mechanism(entry: Entry) -> bool:
    return not isinstance(entry, Candidate) or entry.target.on_residuals
