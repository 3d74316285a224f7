"""Sobol indices: the share of an output's variance that each parameter causes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import MAX_VALUES, gathered_warnings, half_width, progress_bar, require_at_most, warn
from .._emulator import Emulator, emulate, in_float64, traits
from .._fields import is_field
from .._runs import Period, Runs, labelled, period_of, ranges, replace_runs, unit_design
from .scores import known_mean, ratio

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FEW_OUTSIDE = 0.01
_FEWEST_SAMPLES = 16
_MOST_MAPS = 6
_NEGLIGIBLE, _SLIGHT = 1e-6, 1e-3  # of the series' largest standard deviation


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """The result of `sobol_indices`.

    The indices have a row for each parameter, followed by the shape of one run's outputs or of
    their summary.

    Attributes:
        first: The first-order indices: the share of the variance that a parameter causes alone.
        total: The total indices, which include the parameter's interactions.
        first_margin: Half the width of the confidence interval of `first`.
        total_margin: Half the width of the confidence interval of `total`.
        variance: The variance of each value.
        varies: False where there is no variance to share. Indices and margins are 0 there.
        over_time: Whether the indices are for each step, and not for a summary.
        level: The level of the confidence intervals.
        runs: The emulator's runs, for their names and times. Under a forcing with other steps,
            one blank run on those steps.

    Example:
        >>> indices = mde.sobol_indices(emulator, samples=256)
        >>> indices.total.shape
        (2, 30)
    """

    first: Float[np.ndarray, "d *shape"]
    total: Float[np.ndarray, "d *shape"]
    first_margin: Float[np.ndarray, "d *shape"]
    total_margin: Float[np.ndarray, "d *shape"]
    variance: Float[np.ndarray, "*shape"]
    varies: Bool[np.ndarray, "*shape"]
    over_time: bool
    level: float
    runs: Runs

    @property
    def times(self) -> Float[np.ndarray, " N"]:
        """The end of each step."""
        return self.runs.times

    def table(self) -> "pd.DataFrame":
        """List all indices in a table.

        Returns:
            A data frame with a row for each parameter, time and output, or for each parameter and
            element of the summary.

        Example:
            >>> table = mde.sobol_indices(emulator, samples=256).table()
            >>> list(table.index.names)
            ['parameter', 'time', 'output']
        """
        import pandas as pd

        axes: dict[str, Any] = {"parameter": self.runs.param_names}
        if self.over_time:
            axes |= {"time": self.times, "output": self.runs.output_names}
        else:
            axes["element"] = range(self.variance.size)
        names = ("first", "first_margin", "total", "total_margin", "variance", "varies")
        columns = {k: np.broadcast_to(getattr(self, k), self.first.shape).ravel() for k in names}
        return pd.DataFrame(columns, pd.MultiIndex.from_product([*axes.values()], names=[*axes]))

    def plot(self, output: str | None = None, *, titles: Sequence[str] | None = None) -> "Figure":
        """Plot one output's indices over time, or those of a summary as bars.

        Args:
            output: The name of the output, by default the first. For a field the default is the
                leading parameters' total index at every output, on a map if there are coordinates.
            titles: A title for each element of a summary.

        Returns:
            A Matplotlib figure.

        Example:
            >>> mde.sobol_indices(emulator, samples=256).plot().savefig("sobol.png")
        """
        from .._plots import column_of, plot_over_time, plot_summaries

        if output is None and _is_by_place(self):
            return _plot_shares(self)
        runs, column = self.runs, column_of(self.runs.output_names, output)
        parts = np.array([[self.first, self.first_margin], [self.total, self.total_margin]])
        parts = parts.reshape(2, 2, len(runs.param_names), -1)
        picked = slice(column, None, len(runs.output_names))
        if not self.over_time:
            kept = picked if _is_by_place(self) else slice(None)
            varies = self.varies.ravel()[kept]
            return plot_summaries(runs.param_names, parts[..., kept], varies, titles)
        return plot_over_time(
            runs.param_names,
            parts[..., picked],
            self.variance.ravel()[picked],
            self.times,
            runs.clock,
            labelled(runs.output_names, runs.output_units)[column],
        )

    def __repr__(self) -> str:
        if not self.varies.any():
            return "Sobol indices: nothing varies with the parameters"
        if _is_by_place(self):
            lines = [
                f"{name}: first {first}, total {total}; most at {place}"
                for name, first, total, place in field_rows(self)
            ]
            heading = f"Sobol indices, averaged over {len(self.runs.output_names)} outputs"
            return "\n".join([heading, *lines])
        weights = self.variance / self.variance.sum()
        pooled = f", averaged over {weights.size} values by variance" if weights.size > 1 else ""
        rows = zip(self.runs.param_names, self.first, self.total, strict=True)
        lines = [
            f"{name}: first {np.sum(weights * first):z.3f}, total {np.sum(weights * total):.3f}"
            for name, first, total in rows
        ]
        return "\n".join([f"Sobol indices{pooled}", *lines])


def _is_by_place(found: SobolIndices) -> bool:
    """Whether the last axis is that of a field's outputs."""
    return is_field(found.runs) and found.variance.shape[-1:] == (len(found.runs.output_names),)


def by_output(found: SobolIndices) -> Float[np.ndarray, "2 d p"]:
    """First-order and total indices, pooled by variance; NaN for an output that does not vary."""
    variance = found.variance.reshape(-1, found.variance.shape[-1])
    indices = np.reshape([found.first, found.total], (2, -1, *variance.shape))
    return ratio(np.sum(indices * variance, axis=2), variance.sum(axis=0))


def field_rows(found: SobolIndices) -> list[list[str]]:
    """Each parameter's name, its mean indices, and where it matters most. Something must vary."""
    names, rows = found.runs.output_names, []
    for name, first, total in zip(found.runs.param_names, *by_output(found), strict=True):
        place = f"{names[np.nanargmax(total)]} ({np.nanmax(total):.2f})"
        rows.append([name, f"{np.nanmean(first):z.3f}", f"{np.nanmean(total):.3f}", place])
    return rows


def _plot_shares(found: SobolIndices) -> "Figure":
    from .._plots import PlacePanel, plot_places

    runs, total = found.runs, by_output(found)[1]
    panels = []
    for row in np.argsort(-np.nansum(total, axis=1))[:_MOST_MAPS].tolist():
        title, most = f"Total index of {runs.param_names[row]}", np.argsort(-total[row])[:1]
        panels.append(PlacePanel(title, total[row], (0, 1), most.tolist()))
    return plot_places(panels, runs.output_names, runs.coordinates)


@in_float64
@gathered_warnings()
def sobol_indices(
    emulator: Emulator,
    summary: Callable[[Array], ArrayLike] | None = None,
    *,
    bounds: Any = None,
    forcing: Any = None,
    samples: int = 4096,
    level: float = 0.9,
    seed: int = 0,
    progress: bool = False,
) -> SobolIndices:
    """Estimate first-order and total Sobol indices, at each step or for a summary of a run.

    The parameters are independent and uniform within `bounds`. A log scale is uniform in the
    logarithm, and whole numbers and levels are equally likely. The confidence intervals cover the
    sampling error, but not the emulator's error.

    Args:
        emulator: The emulator to analyse.
        summary: A JAX function from one run's outputs to a number or an array, such as
            `jnp.max`. By default every step is analysed.
        bounds: The ranges to explore, by default the design's. Give `(d, 2)`, or a dict that
            gives some parameters `(lower, upper)`, a fixed value or some levels of a category.
        forcing: `(N, k)` of any length, by default the design's.
        samples: The emulator is called `samples * (d + 2)` times. A power of two is best.
        level: The level of the confidence intervals.
        seed: The seed of the Sobol sequence.
        progress: Whether to show progress.

    Returns:
        The indices with their confidence intervals.

    Example:
        >>> of_volume = mde.sobol_indices(emulator, jnp.sum, samples=256)
        >>> print(of_volume.total.argmax())  # the second parameter scales the rain
        1
    """
    runs, z_score = emulator.runs, half_width(level)
    space = ranges(runs, bounds)
    if not isinstance(samples, int | np.integer) or samples < _FEWEST_SAMPLES:
        raise ValueError(
            f"`samples` is {samples!r}; give a whole number, {_FEWEST_SAMPLES} or more."
        )
    period = period_of(runs, forcing) if not isinstance(forcing, Period) else forcing
    if np.ndim(forcing := period.forcing) > 2:
        raise ValueError("`forcing` differs by run; give one `(N, k)` for all parameter sets.")
    require_at_most(
        samples * _size((len(period.times), *runs.outputs.shape[2:]), summary),
        MAX_VALUES // 2,
        "values (samples x steps x outputs)",
        "Give fewer `samples`, or a `summary`, or `select` some outputs.",
    )
    bounds, unit = space.bounds, unit_design(2 * len(space.names), samples, "sobol", seed)
    left, right = map(space.from_unit, np.hsplit(unit, 2))
    support = traits(emulator).support
    if (share := 1 - support.holds(left[:1024]).mean()) > _FEW_OUTSIDE:
        warn(
            "Sobol indices need independent parameters, so they cannot stay within what the runs "
            f"cover, and {share:.0%} of the sets are guesses: {support.reason(runs.param_names)} "
            "Narrow `bounds`, or fix a parameter of the constraint."
        )
    free = np.flatnonzero(bounds[:, 1] > bounds[:, 0])
    with progress_bar("Sobol indices", len(free) + 2, progress, " batches") as bar:

        def values(params: np.ndarray) -> np.ndarray:
            found = np.asarray(emulate(emulator, params, forcing, reduce=summary), np.float64)
            for row in np.argwhere(~np.isfinite(found))[:1, 0]:
                raise ValueError(
                    f"`summary` is not finite at the parameters {params[row].tolist()}. Guard its "
                    "logarithms and divisions: emulated outputs can be zero or below."
                )
            bar.update()
            return found

        first, second = values(left), values(right)
        centre = (first.mean(axis=0) + second.mean(axis=0)) / 2
        squares = ((first - centre) ** 2 + (second - centre) ** 2) / 2
        variance = squares.mean(axis=0)
        over_time = summary is None
        varies = _varies(emulator, variance, centre, over_time, over_time and forcing is None)
        found = np.zeros((4, len(bounds), *variance.shape))
        for column in free:
            change = values(np.where(np.arange(len(bounds)) == column, right, left)) - first
            # Saltelli's (2010) estimator of the first-order index, and Jansen's of the total.
            for kind, terms in enumerate([(second - centre) * change, change**2 / 2]):
                index, error = _share(terms, squares, np.where(varies, variance, np.inf))
                found[kind, column], found[kind + 2, column] = index, z_score * error
    first, total, first_margin, total_margin = found + 0.0  # no negative zeros
    variance = np.where(varies, variance, 0.0)
    if period.clock != runs.clock or not np.array_equal(period.times, runs.times):
        blank = np.zeros((1, len(period.times), *runs.outputs.shape[2:]))
        runs = replace_runs(runs[:1], outputs=blank, **period._asdict())
    return SobolIndices(
        first, total, first_margin, total_margin, variance, varies, over_time, level, runs
    )


def _size(run: tuple[int, ...], summary: Callable[[Array], ArrayLike] | None) -> int:
    if summary is None:
        return int(np.prod(run))
    try:
        # JAX would remember what `summary` gave before, if it were not wrapped.
        shape = jax.eval_shape(lambda outputs: summary(outputs), np.zeros(run))
    except jax.errors.JAXTypeError as error:
        raise TypeError("`summary` must be traceable by JAX: write it with jax.numpy.") from error
    if not isinstance(shape, jax.ShapeDtypeStruct):
        raise TypeError("`summary` must return one number or array; join several with jnp.stack.")
    return shape.size


def _share(terms: np.ndarray, squares: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
    """A ratio of means, and its standard error by the delta method."""
    index = terms.mean(axis=0) / variance
    return index, (terms - index * squares).std(axis=0, ddof=1) / variance / np.sqrt(len(terms))


def _varies(
    emulator: Emulator, variance: Any, centre: Any, over_time: bool, as_designed: bool
) -> np.ndarray:
    spread = np.sqrt(variance)
    varies = spread > 64 * np.finfo(traits(emulator).dtype).eps * abs(centre)
    if over_time:
        varies &= spread > _NEGLIGIBLE * spread.max(axis=0)
    if as_designed:
        # Where the runs agree, or all but, what varies is only the emulator's error.
        outputs, held_out = emulator.runs.outputs, traits(emulator).held_out
        floor = _NEGLIGIBLE * spread.max(axis=0)
        if held_out is not None:
            error = known_mean(abs(held_out.mean.reshape(outputs.shape) - outputs), 0)
            floor = np.clip(error, floor, _SLIGHT * spread.max(axis=0))
        varies &= ~(outputs.std(axis=0) <= floor)
    return np.asarray(varies)
