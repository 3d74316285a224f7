"""The report of a calibration."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from .._base import half_width
from .._calibration import Calibration, EventFit, Posterior, Refinement, searched
from .._plots import Curve, plot_event, plot_parameters, plot_posterior
from .._runs import Runs, labelled
from .page import Page

_MOST_HYDROGRAPHS = 60
_RAIN = re.compile("rain|precip|prcp", re.IGNORECASE)


def calibration_report(
    found: Calibration,
    refinement: Refinement | None,
    posterior: Posterior | None,
    runs: Runs | None,
    title: str,
    cautions: Sequence[str],
    *,
    before: Sequence[EventFit] | None = None,
    command: str | None = None,
) -> Page:
    """A page to hand in.

    Args:
        runs: the emulator's, moved onto the clock of the measurements; None if events have dates.
        before: `found.score` of the uncalibrated model. By default the emulator at `found.start`.
    """
    page, runs = Page(title, cautions, command), runs or found.emulator.runs
    before = before or found.score(params=found.start)
    after = list(found.events)
    for k, fit in enumerate(refinement.events if refinement else ()):
        after[k] = after[k] if np.isnan(fit.predicted).all() else fit
    held = sum(fit.held_back for fit in after)
    page.text(
        f"Events fitted: {len(after) - held}. Held back: {held}. "
        f"The search {'converged' if found.converged else 'did not converge'}. "
        + (
            f"The simulator was run {refinement.spent} more times. At the best fit, the emulator's "
            f"error is {refinement.error:.0%} of the simulator's misfit to the measurements."
            if refinement
            else "The best fit has not been checked on the simulator itself."
        )
    )
    _add_parameters(page, found, posterior, before[0].params)
    _add_scores(page, runs, before, after)
    page.heading("The events")
    shown = [(k, column) for k, fit in enumerate(after) for column in _measured(fit)]
    for k, column in shown[:_MOST_HYDROGRAPHS]:
        figure = _hydrograph(found, posterior, runs, before[k], found.events[k], after[k], column)
        page.figure(figure, f"The fit of {runs.output_names[column]} in {after[k].name}")
    if len(shown) > _MOST_HYDROGRAPHS:
        page.text(f"These are the first {_MOST_HYDROGRAPHS} of {len(shown)} series.")
    if posterior:
        _add_posterior(page, found, posterior)
    return page


def _measured(fit: EventFit) -> list[int]:
    return np.flatnonzero(~np.isnan(_columns(fit.observed)).all(axis=1)).tolist()


def _columns(series: np.ndarray) -> np.ndarray:
    return series.reshape(len(series), -1).T


def _source(fit: EventFit) -> str:
    return "simulated" if fit.simulated else "emulated"


def _add_parameters(
    page: Page, found: Calibration, posterior: Posterior | None, before: np.ndarray
) -> None:
    names, rows = found.emulator.runs.param_names, []
    free = np.array([name in found.values for name in names])
    space, varied = searched(found), np.ptp(found.bounds, axis=1) > 0
    for k, name in enumerate(names):
        marks = {
            "fixed": not varied[k],
            "each value tried": varied[k] and not free[k],
            "on a bound": name in found.at_bounds,
            "not identified": name in found.unidentified,
        }
        note = ", ".join(mark for mark, holds in marks.items() if holds)
        span, std = space.span(k), f"{found.std[k]:.2g}"
        values = space.show(k, before[k]), space.show(k, found.params[k], 5)
        rows.append([name, span * int(varied[k]), *values, std * int(free[k]), note])
    page.heading("The parameters")
    page.table(["Parameter", "Bounds", "Before", "Best fit", "Standard deviation", "Note"], rows)
    widened = f" The emulator's error counts {found.widening:.2g} times its error bars."
    page.text(
        "The standard deviation is a linearised estimate. A parameter is not identified if the "
        "measurements hardly narrow its range." + widened * (found.widening != 1)
    )
    if free.any():
        level = posterior.level if posterior else 0.9
        intervals = found.params[:, None] + half_width(level) * np.outer(found.std, [-1, 1])
        centres = found.params[space.logged, None]
        intervals[space.logged] = centres * np.exp(
            np.clip(intervals[space.logged] / centres - 1, -99, 99)
        )
        if posterior:
            intervals = np.quantile(posterior.params, [(1 - level) / 2, (1 + level) / 2], axis=0).T
        doubtful = np.isin(names, found.unidentified)
        parts = (x[free] for x in (found.bounds, before, found.params, intervals, doubtful))
        label = f"{100 * level:g}% interval" + ", linearised" * (not posterior)
        figure = plot_parameters(
            np.array(names)[free].tolist(), *parts, label=label, logged=space.logged[free]
        )
        page.figure(figure, "The parameters within their bounds")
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
                if new.held_back != held_back or column not in _measured(new):
                    continue
                count = str((~np.isnan(_columns(new.observed)[column])).sum())
                for stage, fit in (("before", old), ("after", new)):
                    scores = fit.nse, fit.kge, fit.peak_error, fit.volume_error, fit.peak_time_error
                    cells = [
                        "undefined" if np.isnan(score[column]) else format(score[column], form)
                        for score, form in zip(scores, forms, strict=True)
                    ]
                    cells[-1] += f" {runs.time_unit or ''}".rstrip() * (cells[-1] != "undefined")
                    rows.append([fit.name, f"{stage}, {_source(fit)}", *cells, count])
            if rows:
                page.table(header, rows, f"{name}: {which}", words=2)
    page.text(
        "An NSE or KGE of 1 is perfect. The errors of peak, volume and time to peak are the "
        "model's less the measured, at the measured times. Held-back events had no part in the "
        "calibration."
    )


def _hydrograph(
    found: Calibration,
    posterior: Posterior | None,
    runs: Runs,
    before: EventFit,
    emulated: EventFit,
    after: EventFit,
    column: int,
) -> Figure:
    own, kind = found.emulator.runs, after.measured_as[column]
    is_moved = after.clock == own.clock  # else the event has dates of its own
    shift, clock = (runs.start - own.start, runs.clock) if is_moved else (0.0, after.clock)
    known = ~np.isnan(_columns(after.observed)[column])
    begins = None if kind == "instant" else _columns(after.begins)[column, known] + shift

    def as_measured(label: str, style: str, values: np.ndarray) -> Curve:
        return Curve(label, style, after.times[known] + shift, values[..., known], begins)

    def model(stage: str, style: str, fit: EventFit) -> Curve:
        label = f"{stage}, {_source(fit)}"
        if begins is not None:
            return as_measured(label, style, _columns(fit.predicted)[column])
        return Curve(label, style, fit.step_times + shift, _columns(fit.outputs)[column])

    curves = [as_measured("measured", "measured", _columns(after.observed)[column])]
    curves += [model("before", "before", before), model("after", "emulated", emulated)]
    curves += [model("after", "simulated", after)] * after.simulated
    interval = None
    for bands in posterior.bands if posterior else ():
        if posterior and bands.name == after.name:
            label = f"{100 * posterior.level:g}% of new measurements"
            ends = np.atleast_3d(bands.measurement)[::2, :, column]
            interval = Curve(label, "", bands.times + shift, ends)
            if not np.isnan(after.begins).all():
                interval = as_measured(label, "", ends)
    misses = _columns(after.observed - after.predicted)[column]
    label = labelled(runs.output_names, runs.output_units)[column]
    how = {
        "instant": "",
        "mean": ", mean over each interval",
        "total": ", total over each interval",
    }
    return plot_event(
        curves,
        interval=interval,
        misses=as_measured(f"measured less\n{_source(after)}", "measured", misses),
        forcing=_rain(runs, after, shift),
        edges=np.array([after.start, after.step_times[-1]]) + shift,
        clock=clock,
        title=f"{after.name}{' (held back)' * after.held_back}: {runs.output_names[column]}"
        + how[kind],
        label=f"{label} \N{MULTIPLICATION SIGN} {runs.time_unit or 'time'}"
        if kind == "total"
        else label,
    )


def _rain(runs: Runs, fit: EventFit, shift: float) -> Curve | None:
    """The forcing that is named like rain, or else the first."""
    if fit.forcing is None:
        return None
    named = [k for k, name in enumerate(runs.forcing_names) if _RAIN.search(name)]
    column = named[0] if named else 0
    values, edges = fit.forcing[:, column], np.append(fit.start, fit.step_times) + shift
    style = "rain" if values.min() == 0 or (named and values.min() > 0) else "line"
    label = labelled(runs.forcing_names, runs.forcing_units)[column]
    return Curve(label, style, edges[1:], values, edges[:-1])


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
