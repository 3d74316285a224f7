"""An emulator described in words."""

import numpy as np
from jaxtyping import Float

from .._runs import Runs, Space
from .batch import run_batch
from .model import HeldOut, Model

FEWEST_WEATHERS = 5  # for cross-validation to hold them out
_PERIODS = 6
_MOST_PROBES = 16
# A tenth of a range gives 0.12 of the variance that it causes, and another level about 3 times it.
_NEXT_LEVEL = 0.04


def influence(runs: Runs, model: Model) -> Float[np.ndarray, "d N p"]:
    """The mean squared change of each value, for a tenth of each parameter's range.

    A category moves to its next level, which is weighted to compare with that.
    """
    inputs, space = model.inputs, Space.of(runs)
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
    outputs = run_batch(runs, model, moved.reshape(-1, count), forcing)
    outputs = outputs.reshape(len(moved), len(probes), len(runs.times), -1)
    weights = np.where(space.categorical, _NEXT_LEVEL, 1)[:, None, None]
    return weights * ((outputs[1:] - outputs[0]) ** 2).mean(axis=1)


def _weathers(runs: Runs) -> int:
    return len(np.unique(np.reshape(runs.forcing, (len(runs), -1)), axis=0))  # pyright: ignore[reportCallIssue, reportArgumentType]


def _leaders(effects: Float[np.ndarray, " d"], names: tuple[str, ...]) -> str:
    if not effects.sum() > 0:
        return "none"
    shares = effects / effects.sum()
    ranked = np.argsort(-shares)[:4]
    return ", ".join(
        f"{names[j]} {shares[j]:.0%}" for j in ranked if shares[j] >= min(0.05, shares.max())
    )


def summarise(runs: Runs, model: Model, held_out: HeldOut | None, choices: tuple[str, ...]) -> str:
    prior = "none, since there is no forcing" if model.prior is None else type(model.prior).__name__
    if model.prior is None and runs.forcing_names:
        prior = "learnt stores"
    lines = [f"Prior: {prior}", "Correction:"]
    lines += [f"  {choice}" for choice in choices or ["noise through the states, untuned"]]
    scope, weathers = "", _weathers(runs) if model.inputs.by_run else 1
    if weathers >= FEWEST_WEATHERS and model.takes_any_length:
        scope = " under new forcing"
    elif runs.forcing_names:
        scope = " under the runs' own forcing"
        seen = "one forcing" if weathers == 1 else f"{weathers} forcings"
        lines.append(
            f"Runs under {seen} cannot tell the error under new forcing; the error bars there are "
            "a guess. For that, design runs under many."
            if model.takes_any_length
            else "To learn the error under new forcing, or to emulate other lengths, fit again."
        )
    effects = influence(runs, model)
    periods = np.array_split(np.arange(len(runs.times)), min(_PERIODS, len(runs.times)))
    for column, name in enumerate(runs.output_names):
        if held_out is not None:
            outputs = np.atleast_3d(runs.outputs)[..., column]
            error = np.sqrt(np.nanmean((held_out.mean[..., column] - outputs) ** 2))
            spread = np.sqrt(np.ma.masked_invalid(outputs).var(axis=0).mean())
            lines.append(
                f"Error to expect in {name}{scope}: RMSE {error:.3g} by cross-validation "
                f"(the runs differ by {spread:.3g})"
            )
        lines.append(f"Parameters that move {name}, by time:")
        for steps in periods:
            leaders = _leaders(effects[:, steps, column].sum(axis=1), runs.param_names)
            lines.append(f"  {runs.times[steps[0]]:g} to {runs.times[steps[-1]]:g}: {leaders}")
    return "\n".join(lines)
