"""The report of a calibration."""

from collections.abc import Sequence

import numpy as np

from .._calibration import Calibration, Estimate, EventFit, Outcome, Posterior, Verdict
from .._plots import plot_parameters, plot_posterior
from .._runs import Runs, labelled
from .._simulators import Change
from .events import add_events, add_record, add_storms, columns_of, measured_columns, source_of
from .page import Page


def calibration_report(
    outcome: Outcome,
    verdict: Verdict,
    title: str,
    cautions: Sequence[str],
    changes: Sequence[Change] = (),
    command: str | None = None,
) -> Page:
    """A page to hand in. `changes` are those that the parameters make in the model."""
    page, after = Page(title, (), command), outcome.events.after
    page.verdict(verdict.headline, verdict.reasons, not (verdict.faults or verdict.doubts))
    page.cautions(cautions)
    held = sum(fit.held_back for fit in after)
    page.text(f"Events fitted: {len(after) - held}. Held back: {held}. {outcome.method}")
    _add_parameters(page, outcome.estimate, changes)
    if outcome.calibration:
        _add_inferred(page, outcome.calibration)
    add_record(page, outcome)
    add_storms(page, outcome)
    _add_checks(page, outcome, verdict)
    _add_scores(page, outcome.runs, *outcome.events)
    add_events(page, outcome)
    if outcome.calibration and outcome.posterior:
        _add_posterior(page, outcome.calibration, outcome.posterior)
    return page


def _add_parameters(page: Page, found: Estimate, changes: Sequence[Change]) -> None:
    space, free, rows = found.space, found.free, []
    for k, name in enumerate(space.names):
        values = space.show(k, found.before[k]), space.show(k, found.params[k], 5)
        spread = [f"{found.std[k]:.2g}", _span(found.intervals[k])] if free[k] else ["", ""]
        bounds = space.span(k) * int(found.varied[k])
        rows.append([name, bounds, *values, *spread, ", ".join(found.notes(k))])
    page.heading("The parameters")
    label = f"{100 * found.level:g}% interval"
    page.table(
        ["Parameter", "Bounds", "Before", "Best fit", "Standard deviation", label, "Note"], rows
    )
    page.text(
        "The standard deviation is a linearised estimate. A parameter is not identified if the "
        "measurements hardly narrow its range. An error in the forcing or in the model that looks "
        "like another value of a parameter shows in no interval."
    )
    if free.any():
        doubtful = np.isin(space.names, found.unidentified)
        parts = (
            x[free] for x in (space.bounds, found.before, found.params, found.intervals, doubtful)
        )
        label += ", linearised" * (not found.is_sampled)
        names = np.array(space.names)[free].tolist()
        figure = plot_parameters(names, *parts, label=label, logged=space.logged[free])
        page.figure(figure, "The parameters within their bounds")
    if changes:
        rows = [
            [x.parameter, x.place, str(len(x.before)), _span(x.before), _span(x.after)]
            for x in changes
        ]
        header = ["Parameter", "Column", "Rows", "Before", "After"]
        page.table(header, rows, "The values in the model, in its own units", words=2)


def _span(values: "Sequence[float] | np.ndarray") -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (min(values), max(values))))


def _add_inferred(page: Page, found: Calibration) -> None:
    names = found.emulator.runs.param_names
    rest = [
        [name, "error model", f"{x:.3g}"] for name, x in found.values.items() if name not in names
    ]
    storms = rest[len(rest) - len(found.storms) :]
    clocks = {fit.name: fit.clock for fit in found.events}
    for row, window, event in zip(storms, found.storms, found.storm_events, strict=True):
        row[1] = "factor on the rain of {}, {} to {}".format(
            event, *map(clocks[event].show, window)
        )
    if rest:
        page.table(["Also inferred", "What", "Value"], rest, words=2)


def _add_checks(page: Page, outcome: Outcome, verdict: Verdict) -> None:
    page.heading("Acceptance")
    rows = [
        [x.output, x.criterion, f"{x.met} of {x.count}", "met" if x.is_accepted else "NOT met"]
        for x in verdict.acceptance
    ]
    page.table(["Gauge", "Criterion", "Events", ""], rows, words=2)
    if outcome.continuity:
        rows = [
            [what, *("not run" if np.isnan(error) else f"{error:z.2%}" for error in errors)]
            for what, errors in outcome.continuity.items()
        ]
        page.table(["Continuity error", "Before", "After"], rows)


def _add_scores(
    page: Page, runs: Runs, before: Sequence[EventFit], after: Sequence[EventFit]
) -> None:
    page.heading("The scores")
    header = ["Event", "Model", "NSE", "KGE", "Peak", "Volume", "Time to peak", "Values"]
    forms = "z.4f", "z.4f", "+z.1%", "+z.1%", "+z.4g"
    for column, name in enumerate(labelled(runs.output_names, runs.output_units)):
        for held_back, which in ((False, "fitted"), (True, "held back")):
            rows = []
            for old, new in zip(before, after, strict=True):
                if new.held_back != held_back or column not in measured_columns(new):
                    continue
                count = str((~np.isnan(columns_of(new.observed)[column])).sum())
                for stage, fit in (("before", old), ("after", new)):
                    scores = fit.nse, fit.kge, fit.peak_error, fit.volume_error, fit.peak_time_error
                    cells = [
                        "undefined" if np.isnan(score[column]) else format(score[column], form)
                        for score, form in zip(scores, forms, strict=True)
                    ]
                    cells[-1] += f" {runs.time_unit or ''}".rstrip() * (cells[-1] != "undefined")
                    rows.append([fit.name, f"{stage}, {source_of(fit)}", *cells, count])
            if rows:
                page.table(header, rows, f"{name}: {which}", words=2)
    page.text(
        "An NSE or KGE of 1 is perfect. The errors of peak, volume and time to peak are the "
        "model's less the measured, at the measured times. Held-back events had no part in the "
        "calibration."
    )


def _add_posterior(page: Page, found: Calibration, posterior: Posterior) -> None:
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
        draws = np.stack([posterior.draws[name].ravel() for name in names])
        best = np.array([found.values[name] for name in names])
        page.figure(plot_posterior(names, draws, best), "The parameters' posterior")
