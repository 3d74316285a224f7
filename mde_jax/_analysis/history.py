"""History matching: ruling out the parameter sets that cannot have given a measurement."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import as_numbers, require_finite, warn
from .._emulator import Emulator, emulate
from .._runs import Runs, at_positions, design, positions, ranges

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class HistoryMatch:
    """The parameter sets that were tried, most plausible first.

    Attributes:
        implausibility: the distance from the measurements, in standard deviations.
        plausible: where that is at most `cutoff`.
    """

    params: Float[np.ndarray, "samples d"]
    implausibility: Float[np.ndarray, " samples"]
    plausible: Bool[np.ndarray, " samples"]
    cutoff: float
    param_names: tuple[str, ...]

    @property
    def bounds(self) -> Float[np.ndarray, "d 2"]:
        """The box around the plausible sets, for the next design."""
        if not self.plausible.any():
            raise ValueError(repr(self))
        kept = self.params[self.plausible]
        return np.stack([kept.min(axis=0), kept.max(axis=0)], axis=1)

    def plot(self) -> "Figure":
        """Implausibility against each parameter."""
        from .._plots import plot_history

        return plot_history(self)

    def __repr__(self) -> str:
        if not self.plausible.any():
            pairs = zip(self.param_names, self.params[0], strict=True)
            return (
                f"None of {len(self.params):,} parameter sets is plausible: the least "
                f"implausibility is {self.implausibility[0]:.3g}, above the cutoff of "
                f"{self.cutoff:g}, at {', '.join(f'{name} {value:.4g}' for name, value in pairs)}. "
                "Check the measurements' units and times, let `error` include the simulator's own "
                "misfit, widen `bounds`, or try more `samples`."
            )
        lines = [f"{self.plausible.sum():,} of {len(self.params):,} parameter sets are plausible"]
        for name, (lower, upper) in zip(self.param_names, self.bounds, strict=True):
            lines.append(f"{name}: {lower:.4g} to {upper:.4g}")
        return "\n".join(lines)


def history_match(
    emulator: Emulator,
    observed: ArrayLike,
    times: ArrayLike | None = None,
    *,
    error: ArrayLike,
    bounds: Any = None,
    forcing: ArrayLike | None = None,
    cutoff: float = 3.0,
    quantile: float = 0.95,
    samples: int = 16384,
    seed: int = 0,
    progress: bool = False,
) -> HistoryMatch:
    """Try a Sobol design within `bounds`, and mark the sets that could have given `observed`.

    A value's implausibility is `|observed - mean| / sqrt(error^2 + std^2)`, with the emulator's
    mean and standard deviation. If no set is plausible, a warning says so.

    Args:
        observed: shaped like one run's outputs, or with a row for each of `times`. NaN is a gap.
        error: the standard deviation of the measurement's error and the simulator's misfit
            together: a number, one for each output, or shaped like `observed`.
        bounds: `(d, 2)`, or a dict that gives some parameters `(lower, upper)` or a fixed
            value. By default the design's.
        forcing: `(N, k)`; by default the design's.
        quantile: the share of the values that must be within `cutoff`. With 1, a long noisy
            series rules out even the true parameters.
    """
    runs = emulator.runs
    bounds = ranges(runs, bounds)
    if not cutoff > 0:
        raise ValueError(f"`cutoff` is {cutoff}; give a positive number, such as 3.")
    if not 0 < quantile <= 1:
        raise ValueError(f"`quantile` is {quantile}; give a share above 0 and at most 1.")
    if not isinstance(samples, int | np.integer) or samples < 1:
        raise ValueError(f"`samples` is {samples!r}; give a whole number, 1 or more.")
    values, errors, position = _measurements(runs, observed, error, times)
    known = np.nonzero(~np.isnan(values))
    count = len(known[0])
    worst = count + 1 - int(np.ceil(quantile * count * (1 - 1e-12)))

    def implausibility(mean: Array, std: Array) -> Array:
        mean, std = (at_positions(x.reshape(len(x), -1), position)[known] for x in (mean, std))
        spread = jnp.hypot(std, errors[known])
        return jax.lax.top_k(abs(mean - values[known]) / spread, worst)[0][-1]

    params = design(bounds, samples, method="sobol", seed=seed)
    found = emulate(emulator, params, forcing, reduce=implausibility, std=True, progress=progress)
    order = np.argsort(found, kind="stable")
    match = HistoryMatch(
        params[order], found[order], found[order] <= cutoff, cutoff, runs.param_names
    )
    if not match.plausible.any():
        warn(repr(match))
    return match


def _measurements(runs: Runs, observed: Any, error: Any, times: Any) -> tuple[Any, Any, Any]:
    """Values and errors as `(M, p)`, and each row's place among the steps."""
    observed, error = as_numbers(observed, "observed"), as_numbers(error, "error")
    times = runs.times if times is None else as_numbers(times, "times")
    if times.ndim != 1:
        raise ValueError(f"`times` has shape {times.shape}; give one for each row of `observed`.")
    require_finite(times, "times", ("index", range(len(times))))
    shape = (len(times), len(runs.output_names))
    if observed.shape not in (shape, shape[:1] + runs.outputs.shape[2:]):
        raise ValueError(
            f"`observed` has shape {observed.shape}; give {shape[:1] + runs.outputs.shape[2:]}, "
            "or `times` for its rows."
        )
    if error.shape not in ((), shape[1:], observed.shape):
        raise ValueError(
            f"`error` has shape {error.shape}; give a number, one for each output, or "
            f"{observed.shape}."
        )
    error = error.reshape(shape) if error.shape == observed.shape else np.broadcast_to(error, shape)
    observed = observed.reshape(shape)
    known, position = ~np.isnan(observed), positions(runs.times, times)
    for name, is_bad, mend in (
        ("observed", np.isinf(observed), "Mark a gap with NaN."),
        ("error", known & ~(np.isfinite(error) & (error > 0)), "Give a positive number."),
    ):
        for row, column in np.argwhere(is_bad)[:1]:
            value = (observed if name == "observed" else error)[row, column]
            raise ValueError(f"`{name}` is {value:g} at time {times[row]:g}. {mend}")
    inside, span = ~np.isnan(position), f"{runs.times[0]:g} to {runs.times[-1]:g}"
    if not known[inside].any():
        raise ValueError(f"`observed` has no value within the emulator's times, {span}.")
    if left_out := known[~inside].sum():
        warn(f"Left out {left_out} measurements outside {span}.")
    return observed[inside], error[inside], position[inside]
