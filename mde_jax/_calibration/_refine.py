"""Spend more simulator runs where they decide the calibration."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from .._checks import as_names, as_numbers, require_finite
from .._fit import refit
from .._runs import Runs, replace_runs
from ._calibrate import calibrate, require_count
from ._objectives import efficiency
from ._result import Calibration, require_calibration

Finished = list[tuple[np.ndarray, Any]]


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` returns.

    Attributes:
        calibration: the last one; its `emulator` is the refined emulator.
        outputs, nse: the simulator's own at `calibration.params`, and their NSE for each output.
        error: the emulator's RMSE there, as a share of the simulator's RMSE to the measurements.
        converged: `error` is within the tolerance.
        runs: the design with every new run, the last check included.
        spent: simulator runs, failed ones included.
    """

    calibration: Calibration
    outputs: Float[np.ndarray, "N *p"]
    nse: Float[np.ndarray, " p"]
    error: float
    converged: bool
    runs: Runs
    spent: int

    @property
    def params(self) -> Float[np.ndarray, " d"]:
        return self.calibration.params

    def __repr__(self) -> str:
        return (
            f"Refinement({self.spent} runs, simulator's NSE {np.round(self.nse, 4).tolist()}, "
            f"error {self.error:.2g}, converged={self.converged})"
        )


def refine(
    calibration: Calibration,
    simulator: Any,
    *,
    budget: int = 16,
    batch: int = 8,
    tolerance: float = 0.1,
    batched: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Refinement:
    """Ask, simulate and tell in rounds, and check the best fit on the simulator itself.

    If anything is raised on the way, Ctrl-C included, the exception's `finished` holds a
    `(params, outputs)` pair for each run made.

    Args:
        simulator: a `Campaign`, or a function from one parameter set to one run's outputs. A run
            that raises or gives NaN throughout is left out, with a warning.
        budget: the most runs to spend. The last is kept for the check, so 1 only checks.
        batch: runs between refits of the emulator.
        tolerance: stop early once, at the best fit, the emulator's RMSE is at most this share of
            the simulator's RMSE to the measurements. With 0 the whole budget is spent.
        batched: the function takes `(count, d)` and returns a run for each row.
    """
    require_calibration(calibration)
    require_count(budget, "budget")
    require_count(batch, "batch")
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` is {tolerance!r}; give a share, 0 or more.")
    if len(calibration.storms):
        raise ValueError(
            "`refine` cannot check a best fit with storm multipliers, which the simulator does "
            "not take. Use `calibration.ask` and `calibration.tell`."
        )
    finished: Finished = []
    with tqdm(
        total=budget, desc="Refining", unit=" runs", disable=not progress, leave=False
    ) as bar:
        run = _runner(simulator, calibration.emulator.runs, batched, finished, bar.update)
        try:
            while True:
                spare = budget - len(finished) - 1
                if spare:
                    params = calibration.ask(min(batch, spare), seed=seed)
                else:
                    params = calibration.params[None][: _known_run(calibration) is None]
                outputs = run(params) if len(params) else calibration.outputs[None][:0]
                result = _checked(calibration, params, outputs, tolerance, len(finished))
                if not spare or (result.converged and tolerance > 0):
                    return result
                calibration = extended(calibration, params, outputs)
        except BaseException as error:
            error.finished = finished  # pyright: ignore[reportAttributeAccessIssue]
            if finished:
                error.add_note(f"This exception's `finished` holds the {len(finished)} runs made.")
            raise


def _runner(
    simulator: Any, runs: Runs, batched: bool, finished: Finished, tick: Callable[[int], Any]
) -> Callable[[np.ndarray], np.ndarray]:
    shape = runs.outputs.shape[1:]
    if hasattr(simulator, "simulate"):
        campaign, batched = simulator, True

        def simulator(params: np.ndarray) -> np.ndarray:
            return campaign.simulate(_labelled(params, runs.param_names), runs.times)

    if not callable(simulator):
        raise TypeError(f"`simulator` is {simulator!r}; give a function or a Campaign.")

    def run(params: np.ndarray) -> np.ndarray:
        results, failure = [], None
        for rows in [params] if batched else params[:, None]:
            try:
                found = simulator(rows.copy()) if batched else [simulator(rows[0].copy())]
            except Exception as error:
                if batched:
                    raise
                warnings.warn(f"The simulator failed at {rows[0]}: {error!r}", stacklevel=3)
                found, failure = [np.full(shape, np.nan)], error
            finished.extend(zip(rows, found, strict=False))
            results.append(_as_outputs(found, len(rows), runs, "The simulator's result"))
            tick(len(rows))
        outputs = np.concatenate(results)
        if not np.isfinite(outputs).any():
            raise RuntimeError(
                f"The simulator failed at all {len(params)} parameter sets, the first being "
                f"{params[0]}. Mend it, or narrow `bounds`."
            ) from failure
        return outputs

    return run


def _labelled(params: np.ndarray, names: tuple[str, ...]) -> Any:
    """A campaign may order its parameters otherwise, so real names go with the values."""
    if names == as_names(None, len(names), "param_names", "param"):
        return params
    import pandas as pd

    return pd.DataFrame(params, columns=pd.Index(names))


def _as_outputs(given: Any, count: int, runs: Runs, what: str) -> np.ndarray:
    outputs, shape = as_numbers(given, "outputs"), (count, *runs.outputs.shape[1:])
    if outputs.ndim < 2 or np.atleast_3d(outputs).shape != (*shape, 1)[:3]:
        raise ValueError(
            f"{what} has shape {outputs.shape}; give {shape}: for each parameter set, the outputs "
            "at `emulator.runs.times`."
        )
    diverged = np.isinf(outputs).reshape(count, -1).any(axis=1)
    outputs[diverged] = np.nan
    return outputs.reshape(shape)


def _known_run(calibration: Calibration) -> np.ndarray | None:
    """The outputs of a run at the best fit that the emulator already has."""
    runs, forcing = calibration.emulator.runs, calibration.forcing
    near = (abs(runs.params - calibration.params) <= 1e-4 * np.ptp(runs.bounds, axis=1)).all(axis=1)
    if forcing is not None:
        near &= (runs.forcing == forcing).all(axis=(-2, -1))
    return runs.outputs[near][0] if near.any() else None


def _checked(
    calibration: Calibration, params: np.ndarray, outputs: np.ndarray, tolerance: float, spent: int
) -> Refinement:
    known, measured = _known_run(calibration), calibration._problem.measured
    # `ask` puts the best fit first unless it has been run.
    real, runs = outputs[0] if known is None else known, calibration.emulator.runs
    simulated, emulated = (
        measured.pick(series.reshape(len(series), -1)) for series in (real, calibration.outputs)
    )
    counted = measured.known & ~np.isnan(simulated)
    slope = np.asarray(measured.transform.slope(np.nan_to_num(simulated))) / measured.size
    miss, misfit = (
        np.linalg.norm((slope * (simulated - other))[counted])
        for other in (emulated, measured.values)
    )
    error = float(miss / max(misfit, 1e-6)) if counted.any() else np.inf
    if len(params):
        runs = _joined(calibration, params, outputs)
    nse = efficiency(measured, real)
    return Refinement(calibration, real, nse, error, error <= tolerance, runs, spent)


def _joined(calibration: Calibration, params: np.ndarray, outputs: np.ndarray) -> Runs:
    runs, forcing = calibration.emulator.runs, calibration._options["forcing"]
    numbers = range(1, len(runs) + len(params) + 1)
    names = [name for n in numbers if (name := f"refined{n}") not in runs.run_names][: len(params)]
    if forcing is None or np.array_equal(forcing, runs.forcing):
        forcing = runs.forcing
    else:
        parts = (runs.forcing, len(runs)), (forcing, len(params))
        forcing = np.concatenate([np.broadcast_to(x, (n, *forcing.shape)) for x, n in parts])
    return replace_runs(
        runs,
        params=np.concatenate([runs.params, params]),
        outputs=np.concatenate([runs.outputs, outputs]),
        forcing=forcing,
        run_names=[*runs.run_names, *names],
    )


def extended(calibration: Calibration, params: Any, outputs: Any) -> Calibration:
    emulator = calibration.emulator
    names = emulator.runs.param_names
    if hasattr(params, "columns") and set(names) <= set(params.columns):
        params = params[list(names)]
    params = as_numbers(params, "params")
    if params.ndim != 2 or params.shape[1] != len(names) or not len(params):
        raise ValueError(f"`params` has shape {params.shape}; give (count, {len(names)}).")
    require_finite(params, "params", ("row", range(len(params))), ("parameter", names))
    outputs = _as_outputs(outputs, len(params), emulator.runs, "`outputs`")
    if np.isnan(outputs).all():
        raise ValueError("`outputs` is NaN throughout, so there is no run to add.")
    emulator = refit(emulator, _joined(calibration, params, outputs))
    return calibrate(
        emulator, calibration.observed, start=calibration.params, **calibration._options
    )
