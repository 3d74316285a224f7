"""The parts of a summary that would otherwise have lines for each output of a field."""

import numpy as np
from jaxtyping import Float

from .._runs import Runs
from .._statistics import RunSeries

_WORST = 5  # outputs that are named


def _relative_errors(outputs: RunSeries, mean: RunSeries) -> tuple[np.ndarray, np.ndarray]:
    """Each output's RMSE, and that over its spread between the runs, or NaN if it has none."""
    known = ~np.isnan(outputs)
    counts = np.maximum(known.sum(axis=(0, 1)), 1)
    centre = np.nansum(outputs, axis=0) / np.maximum(known.sum(axis=0), 1)
    error, spread = (
        np.sqrt(np.nansum((outputs - other) ** 2, axis=(0, 1)) / counts) for other in (mean, centre)
    )
    return error, error / np.where(spread > 1e-12 * abs(centre).max(axis=0), spread, np.nan)


def field_errors(runs: Runs, held_out: Float[np.ndarray, "n N p"], scope: str) -> list[str]:
    error, shares = _relative_errors(runs.outputs, held_out)
    ranked = np.argsort(-shares)[: np.isfinite(shares).sum()]
    lines = [f"Error to expect in {len(error)} outputs{scope}, by cross-validation:"]
    if len(ranked):
        median, most = np.quantile(shares[ranked], [0.5, 0.9])
        lines.append(
            f"  {median:.1%} of the spread between the runs in the median output, and up to "
            f"{most:.1%} in nine of ten. The worst are:"
        )
    lines += [
        f"  {runs.output_names[column]}: RMSE {error[column]:.3g}, or {shares[column]:.1%}"
        for column in ranked[:_WORST].tolist()
    ]
    if same := len(error) - len(ranked):
        lines.append(f"  In {same} outputs all runs are the same.")
    return [*lines, "  `select` gives the summary of any output."]
