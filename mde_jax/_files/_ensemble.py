"""An ensemble from its tables."""

from typing import Any

import numpy as np
import pandas as pd

from .._runs import Runs


def read_runs(params: Any, outputs: Any, *, forcing: Any = None, bounds: Any = None) -> Runs:
    """Simulator runs from CSV files, matched by name."""
    params, outputs = pd.read_csv(params, index_col=0), pd.read_csv(outputs, index_col=0)
    times = outputs.index.to_numpy(float)
    names = None
    if forcing is not None:
        forcing = pd.read_csv(forcing, index_col=0)
        stamps = forcing.index.to_numpy(float)
        edges = np.append(stamps, 2 * stamps[-1] - stamps[-2])
        steps = np.append(2 * times[0] - times[1], times)
        rows = np.searchsorted(edges, steps[:-1], side="right") - 1
        if rows[0] < 0 or steps[-1] > edges[-1] or np.any(steps[1:] > edges[rows + 1]):
            raise ValueError("Each step must lie within one row of the forcing.")
        if set(params.index) <= set(forcing.columns):
            forcing = forcing[params.index].to_numpy()[rows].T[..., None]
        else:
            names, forcing = list(forcing.columns), forcing.to_numpy()[rows]
    if bounds is not None:
        bounds = pd.read_csv(bounds, index_col=0).loc[params.columns].to_numpy()
    return Runs(
        params.to_numpy(),
        outputs[params.index].to_numpy().T,
        times,
        forcing=forcing,
        bounds=bounds,
        param_names=list(params.columns),
        forcing_names=names,
        run_names=list(params.index),
    )
