"""Spend more simulator runs where they decide the calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import progress_bar, require_count
from .._runs import Runs
from .new_runs import Runner, extended, joined
from .objectives import efficiency
from .proposals import known_run
from .result import Calibration, require_calibration

# Of the measurements' spread. Without a floor, measurements free of noise would never converge.
_PERFECT_FIT = 1e-3


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` returns.

    Attributes:
        calibration: the last one; its `emulator` is the refined emulator.
        outputs, nse: the simulator's own at `calibration.params`, and their NSE for each output;
            NaN if that run failed.
        error: the emulator's RMSE there, as a share of the simulator's RMSE to the measurements.
        converged: `error` is below the tolerance.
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
        tolerance: stop early once, at the best fit, the emulator's RMSE is below this share of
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
    runner = Runner(simulator, calibration.emulator.runs, batched)
    bar = progress_bar("Refining", budget, progress, " runs")
    try:
        while True:
            spare = budget - len(runner.finished) - 1
            params = calibration.ask(min(batch, max(spare, 1)), seed=seed)
            # The best fit comes first, unless it has been run. Its check may save the others.
            known = known_run(calibration)
            now = 0 if known is not None else len(params) if runner.batched else 1
            outputs = runner(params[:now], bar.update)
            real = outputs[0] if known is None else known
            error = _error(calibration, real)
            if not spare or error < tolerance:
                runs = joined(calibration, params[:now], outputs)
                nse, spent = efficiency(calibration._problem.measured, real), len(runner.finished)
                return Refinement(calibration, real, nse, error, error < tolerance, runs, spent)
            outputs = np.concatenate([outputs, runner(params[now:], bar.update)])
            if np.isnan(outputs).all():
                raise RuntimeError(
                    f"The simulator failed at all {len(params)} parameter sets of a batch, the "
                    f"first being {params[0]}. Mend it, or narrow `bounds`."
                ) from runner.failure
            calibration = extended(calibration, params, outputs)
    except BaseException as stop:
        stop.finished = runner.finished  # pyright: ignore[reportAttributeAccessIssue]
        if runner.finished:
            stop.add_note(
                f"This exception's `finished` holds the {len(runner.finished)} runs made."
            )
        raise
    finally:
        bar.close()


def _error(calibration: Calibration, real: np.ndarray) -> float:
    measured = calibration._problem.measured
    simulated, emulated = (
        measured.pick(series.reshape(len(series), -1)) for series in (real, calibration.outputs)
    )
    counted = measured.known & ~np.isnan(simulated)
    if not counted.any():
        return np.inf
    weight = np.asarray(measured.transform.slope(np.nan_to_num(simulated))) / measured.size
    miss, misfit = (
        np.sqrt(np.mean((weight * (simulated - other))[counted] ** 2))
        for other in (emulated, measured.values)
    )
    return float(miss / max(misfit, _PERFECT_FIT))
