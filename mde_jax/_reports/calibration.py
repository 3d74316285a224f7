"""The report of a calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._plots import plot_fit, plot_posterior
from .._runs import Runs
from .analyses import MOST_FIGURES
from .page import Page

if TYPE_CHECKING:
    from .._calibration import Calibration, Posterior, Refinement


def calibration_report(
    found: "Calibration",
    refinement: "Refinement | None",
    posterior: "Posterior | None",
    runs: Runs,
    title: str,
    cautions: Sequence[str],
) -> Page:
    """`runs` are the emulator's, on the clock of the measurements."""
    page = Page(title, cautions)
    page.text(
        f"The search {'converged' if found.converged else 'did not converge'}. "
        + (
            f"The simulator was run {refinement.spent} more times. At the best fit, the emulator's "
            f"error is {refinement.error:.0%} of the simulator's misfit to the measurements."
            if refinement
            else "The best fit has not been checked on the simulator itself."
        )
    )
    page.table(["Parameter", "Best fit", "Standard deviation", "Note"], _best(found))
    widened = f" The emulator's error counts {found.widening:.2g} times its error bars."
    page.text("The standard deviation is a linearised estimate." + widened * (found.widening != 1))
    observed = found.observed.reshape(len(found.times), -1)
    counts = (~np.isnan(observed)).sum(axis=0)
    scores = {"Emulator's NSE": found.nse}
    if refinement:
        scores["Simulator's NSE"] = refinement.nse
    rows = [
        [name, str(count), *("undefined" if np.isnan(nse) else f"{nse:.4f}" for nse in row)]
        for name, count, *row in zip(runs.output_names, counts, *scores.values(), strict=True)
    ]
    page.table(["Output", "Measurements", *scores], rows)
    for column in np.flatnonzero(counts)[:MOST_FIGURES].tolist():
        name = runs.output_names[column]
        page.heading(f"The fit of {name}")
        page.figure(plot_fit(found, refinement, posterior, runs, column), f"The fit of {name}")
    if posterior:
        _add_posterior(page, found, posterior)
    return page


def _best(found: "Calibration") -> list[list[str]]:
    names, rows = found.emulator.runs.param_names, []
    for name, value, std in zip(names, found.params, found.std, strict=True):
        marks = {
            "fixed": name not in found.values,
            "on a bound": name in found.at_bounds,
            "not identified": name in found.unidentified,
        }
        note = ", ".join(mark for mark, holds in marks.items() if holds)
        rows.append([name, f"{value:.5g}", "" if marks["fixed"] else f"{std:.2g}", note])
    rest = {name: value for name, value in found.values.items() if name not in names}
    return rows + [[name, f"{value:.3g}", "", "error model"] for name, value in rest.items()]


def _add_posterior(page: Page, found: "Calibration", posterior: "Posterior") -> None:
    page.heading("The posterior")
    ends = [(1 - posterior.level) / 2, (1 + posterior.level) / 2]
    rows = [
        [
            name,
            *(f"{number:.4g}" for number in (draws.mean(), *np.quantile(draws, ends))),
            f"{posterior.r_hat[name]:.3f}",
            f"{posterior.ess[name]:.0f}",
        ]
        for name, draws in posterior.draws.items()
    ]
    page.table(["", "Mean", *(f"{100 * end:g}%" for end in ends), "R-hat", "Effective draws"], rows)
    page.text(f"{posterior.divergences} of {len(posterior.params)} draws diverged.")
    if names := [name for name in found.emulator.runs.param_names if name in posterior.draws]:
        page.figure(plot_posterior(found, posterior, names), "The parameters' posterior")
