"""Test-set scores and cross-validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._base import gathered_warnings, half_width, warn
from .._emulator import Emulator, emulate, in_float64, traits
from .._fields import is_field
from .._runs import Runs, labelled
from .scores import Scores, known_mean, peaks_and_volumes, score, standardised_residuals
from .test_runs import predict_runs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FOLDS = 8
_WORST, _MARKED = 5, 3  # of a field's outputs, that are listed and that are named on a map


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The result of `validate`.

    `overall`, `per_output` and `per_run` are named tuples of `rmse`, `nse`, `peak_error`,
    `volume_error`, `coverage` and `crps`. A score that is undefined is NaN.

    Attributes:
        overall: The scores as numbers. With several outputs, `rmse` and `crps` mix their units.
        per_output: The scores as arrays `(p,)`.
        per_run: The scores as arrays `(n,)`, or `(n, p)` for several outputs.
        runs: The runs that were scored, at the times that were scored.
        mean: The predictive mean, shaped like `runs.outputs`.
        std: The predictive standard deviation, in the same shape.
        level: The level of the intervals whose coverage was scored.
        cross_validated: Whether the scores come from cross-validation.
        notes: The warnings that were given.
        caveat: Why the scores are not an independent test. It is empty if they are one.

    Example:
        >>> validation = mde.validate(emulator)
        >>> validation.cross_validated, validation.per_run.rmse.shape
        (True, (12,))
    """

    overall: Scores
    per_output: Scores
    per_run: Scores
    runs: Runs
    mean: Float[np.ndarray, "n N *p"]
    std: Float[np.ndarray, "n N *p"]
    level: float
    cross_validated: bool
    notes: tuple[str, ...]
    caveat: str = ""

    def table(self) -> "pd.DataFrame":
        """List each run's scores in a table.

        Returns:
            A data frame with a row for each run and output.

        Example:
            >>> list(mde.validate(emulator).table().columns)
            ['rmse', 'nse', 'peak_error', 'volume_error', 'coverage', 'crps']
        """
        import pandas as pd

        names = [self.runs.run_names, self.runs.output_names]
        index = pd.MultiIndex.from_product(names, names=["run", "output"])
        return pd.DataFrame({k: v.ravel() for k, v in self.per_run._asdict().items()}, index=index)

    def plot(self, output: str | None = None) -> "Figure":
        """Plot the median and the worst run, the error over time, peaks, volumes and coverage.

        Args:
            output: The name of the output, by default the first. For a field the default is the
                NSE and the coverage of every output, on a map if the runs have coordinates.

        Returns:
            A Matplotlib figure.

        Example:
            >>> mde.validate(emulator).plot().savefig("validation.png")
        """
        from .._plots import column_of, plot_validation

        if output is None and is_field(self.runs):
            return _plot_field(self)
        runs, column = self.runs, column_of(self.runs.output_names, output)
        rmse = self.per_run.rmse.reshape(len(runs), -1)[:, column]
        ranked = np.argsort(rmse)[: np.isfinite(rmse).sum()]
        if not len(ranked):
            raise ValueError(f"No run has a value of {runs.output_names[column]!r} to plot.")
        parts = [
            np.atleast_3d(x)[ranked][..., [column]] for x in (runs.outputs, self.mean, self.std)
        ]
        truth, mean, std = np.where(np.isnan(parts[0]), np.nan, parts)
        steps = np.diff(runs.times, prepend=runs.start)
        return plot_validation(
            np.array([truth, mean, std])[..., 0],
            [f"{runs.run_names[run]}, RMSE {rmse[run]:.3g}" for run in ranked],
            errors=np.sqrt([known_mean(each**2, 0)[:, 0] for each in (mean - truth, std)]),
            summaries=np.array([peaks_and_volumes(each, steps) for each in (truth, mean)])[..., 0],
            distances=standardised_residuals(truth, mean, std)[~np.isnan(truth)],
            level=self.level,
            times=runs.times,
            clock=runs.clock,
            label=labelled(runs.output_names, runs.output_units)[column],
        )

    def __repr__(self) -> str:
        kind = "Cross-validation over" if self.cross_validated else "Test on"
        lines = [f"{kind} {len(self.runs)} runs"]
        columns = range(len(self.runs.output_names))
        if is_field(self.runs):
            lines += [field_in_words(self), "The worst outputs:"]
            columns = worst_outputs(self)[:_WORST]
        for column in columns:
            scores = Scores(*(each[column] for each in self.per_output))
            rmse, nse, peak, volume, coverage, crps = worded(scores)
            lines.append(
                f"{self.runs.output_names[column]}: RMSE {rmse}, NSE {nse}, peak error {peak}, "
                f"volume error {volume}, CRPS {crps}; "
                f"{100 * self.level:g}% intervals cover {coverage}"
            )
        return "\n".join([*lines, self.caveat]).rstrip()


def worst_outputs(found: Validation) -> list[int]:
    """Those that were scored, by their NSE, which has no unit. Those without one come last."""
    order = np.argsort(found.per_output.nse)
    return order[np.isfinite(found.per_output.rmse[order])].tolist()


def field_in_words(found: Validation) -> str:
    nse, level = found.per_output.nse, f"{100 * found.level:g}%"
    covered = f"{level} intervals cover {found.overall.coverage:.1%}"
    if np.isnan(nse).all():
        return f"{len(nse)} outputs, of which none varies in time; {covered}."
    tenth, median = np.nanquantile(nse, [0.1, 0.5])
    return (
        f"{len(nse)} outputs: the median NSE is {median:.4f}, and nine of ten are above "
        f"{tenth:.4f}; {covered}."
    )


def _plot_field(found: Validation) -> "Figure":
    from .._plots import PlacePanel, plot_places

    nse, coverage = found.per_output.nse, 100 * found.per_output.coverage
    least = float(np.clip(np.nanmin(nse, initial=1), 0, 0.999))
    level, narrowest = 100 * found.level, np.argsort(coverage)[:_MARKED].tolist()
    panels = [
        PlacePanel("NSE", nse, (least, 1), worst_outputs(found)[:_MARKED]),
        PlacePanel(
            f"Coverage of the {level:g}% intervals (%)", coverage, (2 / 3 * level, 100), narrowest
        ),
    ]
    return plot_places(panels, found.runs.output_names, found.runs.coordinates)


def worded(scores: Scores) -> list[str]:
    pairs = zip(scores, (".3g", ".4f", ".1%", ".1%", ".1%", ".3g"), strict=True)
    return ["undefined" if np.isnan(value) else format(value, form) for value, form in pairs]


@in_float64
def validate(emulator: Emulator, runs: Runs | None = None, *, level: float = 0.9) -> Validation:
    """Score an emulator on test runs, or by cross-validation over its own runs.

    Args:
        emulator: The emulator to score.
        runs: Test runs. Their parameters, outputs and forcing are matched by name. Runs with a
            forcing may have any length; the others are taken to have had the design's forcing.
        level: The level of the intervals whose coverage is scored.

    Returns:
        The scores and the predictions on which they rest.

    Example:
        >>> params = mde.design(runs.bounds, 4, seed=1)
        >>> test = mde.Runs(params, [simulator(row) for row in params], runs.times)
        >>> mde.validate(emulator, test).overall.nse > 0.99
        True
    """
    if not isinstance(emulator, Emulator) or not isinstance(runs, Runs | None):
        raise TypeError("Call validate(emulator) or validate(emulator, runs), with `Runs`.")
    half_width(level)
    notes: list[str] = []
    if runs is None:
        scored, (mean, std) = emulator.runs, _cross_validated(emulator)
    else:
        scored, mean, std = predict_runs(emulator, runs, notes)
    mean, std = np.asarray(mean, np.float64), np.asarray(std, np.float64)
    steps = np.diff(scored.times, prepend=scored.start)
    per_run, per_output, overall = score(np.atleast_3d(scored.outputs), mean, std, steps, level)
    if (undefined := np.isnan(per_run).any(axis=0)).any():
        run, column = np.argwhere(undefined)[0]
        notes.append(
            f"Some scores are undefined (NaN) for {undefined.sum()} series, such as "
            f"{scored.output_names[column]!r} in {scored.run_names[run]!r}: it is missing or "
            "constant, or its peak or volume is zero."
        )
    for note in notes:
        warn(note)
    shape = scored.outputs.shape
    per_run = Scores(*(each.reshape(shape[:1] + shape[2:]) for each in per_run))
    mean, std = mean.reshape(shape), std.reshape(shape)
    rest = level, runs is None, tuple(notes), _caveat(emulator) if runs is None else ""
    return Validation(overall, per_output, per_run, scored, mean, std, *rest)


def _caveat(emulator: Emulator) -> str:
    if traits(emulator).held_out is None:
        return ""  # `condition` tunes nothing
    tuned = "" if emulator.prior is None else ", and the prior was tuned on all of them"
    return (
        "This coverage is no test: the intervals were sized on these same errors. The same runs "
        f"chose the emulator's structure{tuned}, so new runs may score worse. For an independent "
        "check, validate on test runs."
    )


@gathered_warnings()
def _cross_validated(emulator: Emulator) -> tuple[Any, Any]:
    if (held_out := traits(emulator).held_out) is not None:
        return held_out.mean, held_out.std
    from .._fitting import refit

    runs = emulator.runs
    if len(runs) < 3:
        raise ValueError("Cross-validation needs at least three runs. Give test `runs` instead.")
    found = np.empty((2, *np.atleast_3d(runs.outputs).shape))
    fold = np.arange(len(runs)) % _FOLDS
    for left_out in (fold == number for number in np.unique(fold)):
        test = runs[left_out]
        forcing = test.forcing if traits(emulator).by_run else None
        predicted = emulate(refit(emulator, runs[~left_out]), test.params, forcing, std=True)
        found[:, left_out] = [np.atleast_3d(part) for part in predicted]
    return found[0], found[1]
