"""Getting new runs from the simulator, and adding them to the design."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import as_names, as_numbers, require_finite, warn
from .._fitting import refit
from .._runs import Runs, replace_runs
from .calibrate import calibrate
from .result import Calibration


class Runner:
    """Calls any kind of simulator, and keeps each result as it came before looking at it."""

    def __init__(self, simulator: Any, runs: Runs, batched: bool) -> None:
        campaign = hasattr(simulator, "simulate")
        if not (campaign or callable(simulator)):
            raise TypeError(f"`simulator` is {simulator!r}; give a function or a Campaign.")
        self.batched = batched or campaign
        self.finished: list[tuple[np.ndarray, Any]] = []
        self.failure: Exception | None = None
        self._runs = runs
        self._simulate: Callable[..., Any] = _through(simulator, runs) if campaign else simulator

    def __call__(self, params: np.ndarray, tick: Callable[[int], Any]) -> np.ndarray:
        results = [self._runs.outputs[:0]]
        for rows in [params] if self.batched and len(params) else params[:, None]:
            found = self._simulate(rows.copy()) if self.batched else [self._one(rows[0])]
            self.finished.extend(zip(rows, found, strict=False))
            results.append(_as_outputs(found, len(rows), self._runs, "The simulator's result"))
            tick(len(rows))
        return np.concatenate(results)

    def _one(self, params: np.ndarray) -> Any:
        try:
            return self._simulate(params.copy())
        except Exception as error:
            warn(f"The simulator failed at {params}: {error!r}")
            self.failure = error
            return np.full(self._runs.outputs.shape[1:], np.nan)


def _through(campaign: Any, runs: Runs) -> Callable[[np.ndarray], np.ndarray]:
    import pandas as pd

    names = runs.param_names
    if names == as_names(None, len(names), "param_names", "param"):
        return lambda params: campaign.simulate(params, runs.times)
    # A campaign may order its parameters otherwise, so real names go with the values.
    return lambda params: campaign.simulate(pd.DataFrame(params, None, pd.Index(names)), runs.times)


def _as_outputs(given: Any, count: int, runs: Runs, what: str) -> Float[np.ndarray, "count N *p"]:
    outputs, shape = as_numbers(given, "outputs"), (count, *runs.outputs.shape[1:])
    if outputs.ndim < 2 or np.atleast_3d(outputs).shape != (*shape, 1)[:3]:
        raise ValueError(
            f"{what} has shape {outputs.shape}; give {shape}: for each parameter set, the outputs "
            "at `emulator.runs.times`."
        )
    outputs[np.isinf(outputs).reshape(count, -1).any(axis=1)] = np.nan  # the run diverged
    return outputs.reshape(shape)


def joined(calibration: Calibration, params: np.ndarray, outputs: np.ndarray) -> Runs:
    runs, forcing = calibration.emulator.runs, calibration._options["forcing"]
    if not len(params):
        return runs
    numbers = range(1, len(runs) + len(params) + 1)
    names = [name for n in numbers if (name := f"refined{n}") not in runs.run_names][: len(params)]
    if forcing is None or runs.forcing is None or np.array_equal(forcing, runs.forcing):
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
    emulator = refit(emulator, joined(calibration, params, outputs))
    return calibrate(
        emulator, calibration.observed, start=calibration.params, **calibration._options
    )
