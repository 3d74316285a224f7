"""Fit Gaussian processes on the outputs, as some candidates describe them."""

import dataclasses
import hashlib
from typing import NamedTuple

import jax
import numpy as np

from .._algebra import quick_jit
from .._interface import DesignInputs, logarithmic_warping, unit_params
from .._statistics import RunSeries, mean_run, output_sizes
from .conditioning import fit_components, fit_windows
from .grouped import Components, GroupedGP
from .output_gp import OutputGP
from .time_shifts import align, learn_shifts
from .transformed import TransformedGP
from .transforms import OutputTransform, PowerTransform, increment_transform, nearly_monotone
from .tuning import KernelOptions

_GROUPS = {"windows": fit_windows, "components": fit_components}
_forward = quick_jit(lambda transform, outputs: jax.vmap(transform.forward)(outputs))


class GPTarget(NamedTuple):
    """What a process models: a `power` of the outputs (0: log), or a mechanism's residuals.

    With `increments` it is the root of each step's change. `shifted` aligns the runs in time first.
    """

    power: float = 1.0
    shifted: bool = False
    on_residuals: bool = False
    increments: bool = False


class Candidate(NamedTuple):
    target: GPTarget = GPTarget()
    groups: str = "windows"
    options: KernelOptions = KernelOptions()

    def words(self) -> str:
        if self.target.on_residuals:
            return "Gaussian processes on the mechanism's residuals"
        return "Gaussian processes on the outputs"


class OutputGPFitter:
    """All fits to these `outputs`, or to some of their runs, share one scale.

    Attributes:
        curved: the outputs that are never negative, and so have roots and logarithms.
        directions: of the outputs that are nearly monotone.
    """

    def __init__(self, inputs: DesignInputs, outputs: RunSeries) -> None:
        self._unit = np.asarray(unit_params(inputs, inputs.params))
        self._warping = logarithmic_warping(inputs)
        size = np.nanmean(abs(outputs), axis=(0, 1))
        self._size = np.where(size > 0, size, 1.0)
        self.curved = np.nanmin(outputs, axis=(0, 1)) >= -0.01 * self._size
        self.directions = nearly_monotone(outputs)
        self._shifts: dict[bytes, np.ndarray] = {}

    def fit(
        self, weights: dict[Candidate, float], outputs: RunSeries, response: RunSeries | None
    ) -> OutputGP:
        """Candidates with one target share its work. `response` is the mechanism's."""
        by_target: dict[GPTarget, dict[Candidate, float]] = {}
        for candidate, weight in weights.items():
            by_target.setdefault(candidate.target, {})[candidate] = weight
        members = []
        for target, own in by_target.items():
            values = outputs - response if target.on_residuals and response is not None else outputs
            members.append(self._member(target, own, values))
        totals = np.array([sum(own.values()) for own in by_target.values()])
        return OutputGP(tuple(members), jax.device_put(totals))

    def _transform(self, target: GPTarget, outputs: RunSeries) -> OutputTransform:
        if target.increments:
            return increment_transform(outputs, self.directions, self._size)
        size, curved = jax.device_put((self._size, self.curved))
        return PowerTransform(size, curved, target.power)

    def _member(
        self, target: GPTarget, weights: dict[Candidate, float], outputs: RunSeries
    ) -> TransformedGP:
        transform = self._transform(target, outputs)
        values = np.asarray(_forward(transform, outputs))
        spread = output_sizes(values)
        shifts = None
        if target.shifted:
            shifts = self._learnt_shifts(values / spread)
            values = align(values, self._unit @ shifts)
        centre = mean_run(values)
        anomalies = (values - centre) / spread
        terms = tuple(
            _GROUPS[each.groups](self._unit, anomalies, each.options, self._warping)
            for each in weights
        )
        shares = np.array(list(weights.values())) / sum(weights.values())
        arrays = {"shifts": shifts, "centre": centre, "spread": spread, "weights": shares}
        return TransformedGP(
            transform, terms=terms, on_residuals=target.on_residuals, **jax.device_put(arrays)
        )

    def _learnt_shifts(self, values: RunSeries) -> np.ndarray:
        key = hashlib.sha256(values.tobytes()).digest()
        if key not in self._shifts:
            self._shifts[key] = learn_shifts(self._unit, values)
        return self._shifts[key]

    def refit(self, old: OutputGP, outputs: RunSeries, response: RunSeries | None) -> OutputGP:
        """The same candidates with the same weights, tuned and conditioned on `outputs`."""
        weights: dict[Candidate, float] = {}
        for member, share in zip(old.members, np.asarray(old.weights), strict=True):
            target = _target(member)
            for term, weight in zip(member.terms, np.asarray(member.weights), strict=True):
                candidate = _candidate(target, term)
                weights[candidate] = weights.get(candidate, 0.0) + float(share * weight)
        found = self.fit(weights, outputs, response)
        return dataclasses.replace(found, mean_function=old.mean_function)


def _target(member: TransformedGP) -> GPTarget:
    is_shifted = member.shifts is not None
    if isinstance(member.transform, PowerTransform):
        return GPTarget(member.transform.power, is_shifted, member.on_residuals)
    return GPTarget(0.5, is_shifted, increments=True)


def _candidate(target: GPTarget, term: GroupedGP) -> Candidate:
    rank, nonstationary, active_subspace = np.asarray(term.options).tolist()
    groups = "components" if isinstance(term.layout, Components) else "windows"
    return Candidate(
        target, groups, KernelOptions(rank, bool(nonstationary), bool(active_subspace))
    )
