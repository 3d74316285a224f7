"""The paper's experiment, on made-up weather."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from .._analysis import validate
from .._fitting import fit
from .._plots import plot_demo, save_figure
from .._runs import Runs, design
from ..models import logspm

_UNSEEN = 50


def demonstrate(
    path: Path,
    *,
    runs: int,
    days: int,
    steps: int,
    seed: int,
    say: Callable[[str], None],
    progress: bool,
) -> None:
    say(f"Simulating logSPM, a rainfall-runoff model, for {days} days of made-up weather.")
    forcing = logspm.weather(days, seed=seed)
    params = np.vstack(
        [design(logspm.BOUNDS, runs, seed=seed), design(logspm.BOUNDS, _UNSEEN, seed=seed + 1)]
    )
    ensemble = Runs(
        params,
        jax.vmap(logspm.simulate, (0, None))(params, forcing),
        np.arange(1, days + 1),
        forcing=forcing,
        bounds=logspm.BOUNDS,
        param_names=logspm.PARAM_NAMES,
        output_names=["flow"],
        forcing_names=["rain", "pet"],
        time_unit="d",
    )
    say(f"Fitting an emulator to {runs} runs, with the paper's linear prior.")
    emulator = fit(ensemble[:runs], logspm.linear_prior(), steps=steps, progress=progress)
    found = validate(emulator, ensemble[runs:])
    spread = np.sqrt(found.runs.outputs.var(axis=0).mean())
    say(
        f"On {_UNSEEN} unseen runs: RMSE {found.overall.rmse:.3g} mm/d, where the runs differ by "
        f"{spread:.3g} mm/d. The 90% intervals cover {found.overall.coverage:.0%}."
    )
    save_figure(plot_demo(ensemble[runs:], found.mean, found.std, found.level), path)
