"""An emulator described for a modeller: its error, where it holds, and how to improve it."""

import numpy as np
from jaxtyping import Float

from .._fields import is_field, selected, some_of
from .._interface import Predictor
from .._runs import Runs, Space
from .._statistics import FEWEST_FORCINGS, RunSeries
from .._support import Support
from .batch import run_batch
from .field_summary import field_errors
from .selecting import selected_runs

_RUNS_A_PARAMETER = 10  # the usual rule for the size of a design
_MOST_RANGES = 12
_PERIODS = 6
_MOST_PROBES = 16
_MOST_OUTPUTS = 32  # of a field, that show which parameters matter
# A tenth of a range gives 0.12 of the variance that it causes, and another level about 3 times it.
_NEXT_LEVEL = 0.04


def influence(runs: Runs, predictor: Predictor) -> Float[np.ndarray, "d N p"]:
    """The mean squared change of each value, for a tenth of each parameter's range.

    A category moves to its next level, which is weighted to compare with that.
    """
    inputs, space = predictor.inputs, Space.of(runs)
    probes, count = runs.params[:_MOST_PROBES], len(space.names)
    unit = space.to_unit(probes)
    lower, upper = space.bounds.T
    inward = np.where(unit > 0.5, -0.1, 0.1)
    others = np.where(
        space.logged, space.from_unit(unit + inward), probes + inward * (upper - lower)
    )
    others = np.where(space.categorical, (probes + 1) % np.maximum(upper + 1, 1), others)
    moved = np.where(np.eye(count + 1, count, -1, bool)[:, None], others, probes)
    forcing = None
    if inputs.by_run:
        forcing = np.tile(np.asarray(runs.forcing)[: len(probes)], (len(moved), 1, 1))
    outputs = run_batch(runs, predictor, moved.reshape(-1, count), forcing)
    outputs = outputs.reshape(len(moved), len(probes), len(runs.times), -1)
    weights = np.where(space.categorical, _NEXT_LEVEL, 1)[:, None, None]
    return weights * ((outputs[1:] - outputs[0]) ** 2).mean(axis=1)


def _leaders(effects: Float[np.ndarray, " d"], names: tuple[str, ...]) -> str:
    if not effects.sum() > 0:
        return "none"
    shares = effects / effects.sum()
    ranked = np.argsort(-shares)[:4]
    return ", ".join(
        f"{names[j]} {shares[j]:.0%}" for j in ranked if shares[j] >= min(0.05, shares.max())
    )


def summarise(
    runs: Runs,
    predictor: Predictor,
    support: Support,
    held_out: RunSeries | None,
    choices: tuple[str, ...],
    quick: bool,
) -> str:
    """`held_out` has each run as predicted without it, unless nothing was cross-validated."""
    forcings = _forcing_count(runs)
    is_checked = forcings >= FEWEST_FORCINGS and not predictor.method.length_refusal
    sections = {
        "Where it holds:": [
            *_validity(runs, predictor, forcings, is_checked),
            *_gaps(runs, support),
        ],
        "If that is not good enough:": _advice(runs, held_out is not None, is_checked, quick),
        **_effects(runs, predictor),
        "Method:": choices or ["the prior, conditioned on the runs as given"],
    }
    scope = " under new forcing" if is_checked else " under the runs' own forcing" * (forcings > 0)
    lines = _errors(runs, held_out, scope)
    for heading, entries in sections.items():
        lines += [heading, *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)


def _forcing_count(runs: Runs) -> int:
    if runs.forcing is None:
        return 0
    return len({each.tobytes() for each in runs.forcing}) if runs.forcing.ndim == 3 else 1


def _errors(runs: Runs, held_out: RunSeries | None, scope: str) -> list[str]:
    if held_out is None:
        return ["Error to expect: unknown, since `condition` holds no run out."]
    if is_field(runs):
        return field_errors(runs, held_out, scope)
    lines = []
    for column, name in enumerate(runs.output_names):
        outputs = np.ma.masked_invalid(np.atleast_3d(runs.outputs)[..., column])
        squares = (held_out[..., column] - outputs) ** 2
        error, by_run = np.sqrt(squares.mean()), np.sqrt(squares.mean(axis=1))
        spread = np.sqrt(outputs.var(axis=0).mean())
        lines.append(f"Error to expect in {name}{scope}: RMSE {error:.3g} by cross-validation")
        if spread > 0:
            lines.append(
                f"  That is {error / spread:.1%} of the spread between the runs, {spread:.3g}. "
                f"The worst run is {runs.run_names[by_run.argmax()]}, with {by_run.max():.3g}."
            )
    return lines


def _ranges(names: tuple[str, ...], values: Float[np.ndarray, "rows columns"]) -> list[str]:
    ends = zip(names, np.nanmin(values, axis=0), np.nanmax(values, axis=0), strict=True)
    return [f"{name} {least:.3g} to {most:.3g}" for name, least, most in ends]


def _listed(entries: list[str]) -> str:
    more = len(entries) - _MOST_RANGES
    return ", ".join(entries[:_MOST_RANGES]) + f", and {more} more" * (more > 0)


def _validity(runs: Runs, predictor: Predictor, forcings: int, is_checked: bool) -> list[str]:
    ranges = _ranges(runs.param_names, runs.params)
    for column, levels in enumerate(runs.levels):
        if levels:
            seen = [levels[int(each)] for each in np.unique(runs.params[:, column])]
            ranges[column] = f"{runs.param_names[column]} {' or '.join(seen)}"
    lines = [f"For parameters like the runs': {_listed(ranges)}."]
    if runs.forcing is None:
        return [*lines, f"At the runs' {len(runs.times)} times."]
    if refusal := predictor.method.length_refusal:
        return [*lines, refusal.format(steps=len(runs.times))]
    length = f"Checked on records of up to {len(runs.times)} steps. Longer ones may drift."
    if not is_checked:
        seen = "one forcing" if forcings == 1 else f"{forcings} forcings"
        return [
            *lines,
            f"Under the runs' {seen}. Under any other its intervals are a guess.",
            length,
        ]
    ranges = _ranges(runs.forcing_names, runs.forcing.reshape(-1, len(runs.forcing_names)))
    return [
        *lines,
        f"Under forcing like the runs': {_listed(ranges)}.",
        length,
    ]


def _gaps(runs: Runs, support: Support) -> list[str]:
    lines = [f"Only where {rule}, as in all runs." for rule in support.rules(runs.param_names)]
    if (failed := runs.failed_params) is None:
        return lines
    count = f"{len(failed)} of {len(failed) + len(runs)} runs"
    inside = failed[~support.holds(failed)]
    if not (support.failures and len(inside)):
        return [*lines, f"The simulator failed in {count}, at no particular parameters."]
    columns = support.failures.columns
    ranges = _ranges(tuple(runs.param_names[k] for k in columns), inside[:, columns])
    return [*lines, f"Not where the simulator failed, in {count}: within {_listed(ranges)}."]


def _advice(runs: Runs, is_fitted: bool, is_checked: bool, quick: bool) -> list[str]:
    if not is_fitted:
        return ["Use `fit`, which tunes the prior and measures the error."]
    lines = ["Fit again without `quick`."] if quick else []
    usual = _RUNS_A_PARAMETER * len(runs.param_names)
    if len(runs) < usual:
        lines.append(
            f"Add runs: {usual} are usual for these parameters, and there are {len(runs)}."
        )
    else:
        lines.append("Add runs, or narrow the parameters' ranges.")
    if is_checked:
        lines.append("`propose_runs` picks the events of a record that would teach most.")
    elif runs.forcing is not None:
        lines.append("To emulate other forcing, give each run a forcing of its own.")
    return [*lines, "For a calibration, `refine` adds runs near the best fit."]


def _effects(runs: Runs, predictor: Predictor) -> dict[str, list[str]]:
    if is_field(runs):
        effects, names = _pooled_influence(runs, predictor), ["the outputs"]
    else:
        effects, names = influence(runs, predictor), runs.output_names
    periods = np.array_split(np.arange(len(runs.times)), min(_PERIODS, len(runs.times)))
    return {
        f"Parameters that move {name}, by time:": [
            f"{runs.times[steps[0]]:g} to {runs.times[steps[-1]]:g}: "
            + _leaders(effects[:, steps, column].sum(axis=1), runs.param_names)
            for steps in periods
        ]
        for column, name in enumerate(names)
    }


def _pooled_influence(runs: Runs, predictor: Predictor) -> Float[np.ndarray, "d N 1"]:
    """Over some of a field's outputs, each with the same say."""
    names = [runs.output_names[k] for k in some_of(len(runs.output_names), _MOST_OUTPUTS)]
    few, _, columns = selected_runs(runs, names)
    effects = influence(few, selected(predictor, columns, flat=False))
    return np.sum(effects / (effects.sum(axis=(0, 1)) + 1e-300), axis=2, keepdims=True)
