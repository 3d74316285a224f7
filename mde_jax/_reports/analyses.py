"""Reports of validation and of sensitivity."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._analysis import (
    Scores,
    SobolIndices,
    Validation,
    by_output,
    field_in_words,
    field_rows,
    worded,
    worst_outputs,
)
from .._emulator import Emulator
from .._fields import is_field
from .page import Page

MOST_FIGURES = 12
_LISTED, _PLOTTED = 10, 2  # of a field's outputs
_BY_VALUE = ("first", "total", "first_margin", "total_margin", "variance", "varies")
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
    listed = range(len(runs.output_names))
    scored = np.flatnonzero(np.isfinite(found.per_output.rmse)).tolist()
    if is_field(runs):
        listed = worst_outputs(found)[:_LISTED]
        scored = listed[:_PLOTTED]
        page.text(f"{field_in_words(found)} The table has the worst outputs.")
        page.figure(found.plot(), "The NSE and the coverage of every output")
    scores = np.transpose(found.per_output)
    rows = [[runs.output_names[column], *worded(Scores(*scores[column]))] for column in listed]
    page.table(["Output", *_SCORES], rows)
    page.text(
        "RMSE and CRPS are in the output's units, and an NSE of 1 is perfect. The errors of peak "
        "and volume are mean sizes over the runs. Coverage is the share of values inside the "
        f"{100 * found.level:g}% intervals."
    )
    for column in scored[:MOST_FIGURES]:
        output = runs.output_names[column]
        page.heading(f"Plots of {output}")
        page.figure(found.plot(output), f"Simulated and emulated {output}")
    page.heading("Each run, worst first")
    per_run = np.reshape(found.per_run, (len(_SCORES), len(runs), -1))
    for column in scored:
        rows = [
            [runs.run_names[run], *worded(Scores(*per_run[:, run, column]))]
            for run in np.argsort(-per_run[0, :, column])[: _LISTED if is_field(runs) else None]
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
    if is_field(summaries.runs):
        _field_summaries(page, summaries, kinds)
    else:
        _summaries(page, summaries, kinds)
    for output in runs.output_names[:MOST_FIGURES]:
        page.heading(f"Over time: {output}")
        page.figure(over_time.plot(output), f"Sobol indices of {output} over time")
    return page


def telling_outputs(summaries: SobolIndices) -> list[str]:
    """Of a field, those where its leading parameters matter most."""
    total = np.nan_to_num(by_output(summaries)[1])
    leaders = total[np.argsort(-total.sum(axis=1))[:_PLOTTED]]
    return [summaries.runs.output_names[k] for k in dict.fromkeys(leaders.argmax(axis=1).tolist())]


def _field_summaries(page: Page, summaries: SobolIndices, kinds: Sequence[str]) -> None:
    for row, kind in enumerate(kinds):
        parts = {name: getattr(summaries, name)[..., row, :] for name in _BY_VALUE}
        own = replace(summaries, **parts)
        title = f"{kind}, averaged over {len(own.runs.output_names)} outputs"
        rows = field_rows(own) if own.varies.any() else [["no variance", "", "", ""]]
        page.table(["Parameter", "First-order", "Total", "Most at"], rows, title)
        if row == 0:
            page.figure(own.plot(), f"Total indices of every output's {kind}")


def _summaries(page: Page, summaries: SobolIndices, kinds: Sequence[str]) -> None:
    runs = summaries.runs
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
