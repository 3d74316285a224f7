"""Reports of validation and of sensitivity."""

from collections.abc import Sequence

import numpy as np

from .._analysis import Scores, SobolIndices, Validation, worded
from .._emulator import Emulator
from .page import Page

MOST_FIGURES = 12
_SCORES = ("RMSE", "NSE", "Peak error", "Volume error", "Coverage", "CRPS")


def validation_report(
    found: Validation, emulator: Emulator, name: str, cautions: Sequence[str]
) -> Page:
    runs, page = found.runs, Page(f"Validation of {name}", cautions)
    page.text(
        f"Cross-validation: each of the {len(runs)} runs is predicted without it. {found.caveat}"
        if found.cross_validated
        else f"The emulator's predictions of {len(runs)} test runs."
    )
    scores = zip(runs.output_names, *found.per_output, strict=True)
    page.table(["Output", *_SCORES], [[name, *worded(Scores(*row))] for name, *row in scores])
    page.text(
        "RMSE and CRPS are in the output's units, and an NSE of 1 is perfect. The errors of peak "
        "and volume are mean sizes over the runs. Coverage is the share of values inside the "
        f"{100 * found.level:g}% intervals."
    )
    scored = np.flatnonzero(np.isfinite(found.per_output.rmse))
    for column in scored[:MOST_FIGURES]:
        output = runs.output_names[column]
        page.heading(f"Plots of {output}")
        page.figure(found.plot(output), f"Simulated and emulated {output}")
    page.heading("Each run, worst first")
    per_run = np.reshape(found.per_run, (len(_SCORES), len(runs), -1))
    for column in scored:
        rows = [
            [runs.run_names[run], *worded(Scores(*per_run[:, run, column]))]
            for run in np.argsort(-per_run[0, :, column])
        ]
        page.table(["Run", *_SCORES], rows, runs.output_names[column])
    page.heading("The emulator")
    page.verbatim(emulator.summary())
    return page


def sensitivity_report(
    over_time: SobolIndices,
    summaries: SobolIndices,
    kinds: Sequence[str],
    name: str,
    cautions: Sequence[str],
) -> Page:
    """`summaries` is of an array with a row for each of `kinds` and a column per output."""
    runs, page = over_time.runs, Page(f"Sensitivity of {name}", cautions)
    page.text(
        "A first-order index is the share of the variance that a parameter causes alone, and a "
        "total index includes its interactions. Parameters are uniform within their bounds, "
        "in the logarithm if they have a log scale. The "
        f"{100 * summaries.level:g}% intervals cover the error of sampling, not the emulator's."
    )
    page.heading("Summaries")
    titles = [f"{kind} of {output}" for kind in kinds for output in runs.output_names]
    parts = summaries.first, summaries.first_margin, summaries.total, summaries.total_margin
    values = np.reshape(parts, (2, 2, len(runs.param_names), len(titles)))
    for k, title in enumerate(titles):
        rows = [
            [runs.param_names[row], *(f"{x:z.3f} ± {m:.3f}" for x, m in values[:, :, row, k])]
            for row in np.argsort(-values[1, 0, :, k])
        ]
        rows = rows if summaries.varies.ravel()[k] else [["no variance", "", ""]]
        page.table(["Parameter", "First-order", "Total"], rows, title)
    if len(titles) <= MOST_FIGURES:
        page.figure(summaries.plot(titles=titles), "Sobol indices of the summaries")
    for output in runs.output_names[:MOST_FIGURES]:
        page.heading(f"Over time: {output}")
        page.figure(over_time.plot(output), f"Sobol indices of {output} over time")
    return page
