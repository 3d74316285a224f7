"""The parts of a calibration's report that show series: the whole record, and each event."""

import numpy as np
from matplotlib.figure import Figure

from .._calibration import EventFit, Outcome, has_volume
from .._plots import Curve, Pairs, plot_event, plot_pairs
from .._runs import Runs, factor, is_depth, is_fall, is_like, labelled, without_calendar
from .page import Page

_MOST_HYDROGRAPHS = 60
_MOST_GAUGES = 4  # of rain, in the table of storms


def measured_columns(fit: EventFit) -> list[int]:
    return np.flatnonzero(~np.isnan(columns_of(fit.observed)).all(axis=1)).tolist()


def columns_of(series: np.ndarray) -> np.ndarray:
    return series.reshape(len(series), -1).T


def source_of(fit: EventFit) -> str:
    return "simulated" if fit.simulated else "emulated"


def add_record(page: Page, outcome: Outcome) -> None:
    if not outcome.records.after:
        return
    names = outcome.runs.output_names
    page.heading("The whole record")
    shown = [
        (old, new, k)
        for old, new in zip(*outcome.records, strict=True)
        for k in measured_columns(new)
    ]
    rows = [
        [
            new.name,
            names[k],
            *(f"{fit.nse[k]:z.4f}".replace("nan", "undefined") for fit in (old, new)),
        ]
        for old, new, k in shown
    ]
    page.table(["Record", "Gauge", "NSE before", "NSE after"], rows, words=2)
    for old, new, column in shown[:_MOST_HYDROGRAPHS]:
        page.figure(_hydrograph(outcome, old, new, None, column), f"{names[column]} in {new.name}")


def add_storms(page: Page, outcome: Outcome) -> None:
    """When each event was and how much fell in it, and its peaks and volumes."""
    runs, (before, after) = outcome.runs, outcome.events
    rains = _rain_columns(runs)[:_MOST_GAUGES]
    page.heading("The events")
    rows = [
        [
            fit.name,
            "held back" if fit.held_back else "fitted",
            *map(fit.clock.show, (fit.start, fit.step_times[-1])),
            *(f"{_depth(runs, fit, column):.1f}" for column in rains),
        ]
        for fit in after
    ]
    depths = [f"{runs.forcing_names[column]} (mm)" for column in rains]
    page.table(["Event", "Use", "From", "To", *depths], rows, words=4)
    for column, label in enumerate(labelled(runs.output_names, runs.output_units)):
        places = [k for k, fit in enumerate(after) if column in measured_columns(fit)]
        if len(places) < 2:
            continue
        held = np.array([after[k].held_back for k in places])
        old, new = (
            np.array([_sizes(fits[k], column) for k in places]).T for fits in (before, after)
        )
        panels = [Pairs(f"peak of {label}", new[0], old[1], new[1])]
        if has_volume(unit := runs.output_units[column]):
            scale, unit = _volume_unit(unit, after[0])
            name = f"volume of {runs.output_names[column]} ({unit})"
            panels.append(Pairs(name, scale * new[2], scale * old[3], scale * new[3]))
        page.figure(plot_pairs(panels, held), f"Each event's peak and volume of {label}")


def add_events(page: Page, outcome: Outcome) -> None:
    before, after = outcome.events
    wholes = [id(fit) for fit in outcome.records.after]
    shown = [
        (k, x)
        for k, fit in enumerate(after)
        if id(fit) not in wholes
        for x in measured_columns(fit)
    ]
    if shown:
        page.heading("Each event")
    for k, column in shown[:_MOST_HYDROGRAPHS]:
        emulated = outcome.emulated[k] if outcome.emulated and after[k].simulated else None
        figure = _hydrograph(outcome, before[k], after[k], emulated, column)
        page.figure(figure, f"The fit of {outcome.runs.output_names[column]} in {after[k].name}")
    if len(shown) > _MOST_HYDROGRAPHS:
        page.text(f"These are the first {_MOST_HYDROGRAPHS} of {len(shown)} series.")


def _rain_columns(runs: Runs) -> list[int]:
    """Those that can be added up to a depth."""
    return [
        column
        for column, (name, unit) in enumerate(
            zip(runs.forcing_names, runs.forcing_units, strict=True)
        )
        if is_depth(name, unit) or (unit and runs.clock.seconds and is_like(unit, "mm/h"))
    ]


def _depth(runs: Runs, fit: EventFit, column: int) -> float:
    unit, values = runs.forcing_units[column], np.asarray(fit.forcing)[:, column]
    if is_like(unit, "mm"):
        return values.sum() * factor(unit, "mm")
    seconds = np.diff(fit.step_times, prepend=fit.start) * fit.clock.seconds
    return float(values @ seconds) * factor(unit, "mm/s")


def _sizes(fit: EventFit, column: int) -> tuple[float, float, float, float]:
    """The measured and the modelled peak, and likewise the volumes."""
    observed, predicted = columns_of(fit.observed)[column], columns_of(fit.predicted)[column]
    known = ~np.isnan(observed)
    observed, predicted, times = observed[known], predicted[known], fit.times[known]
    lengths = times - columns_of(fit.begins)[column, known]
    if fit.measured_as[column] == "instant":
        volumes = np.array([np.trapezoid(each, times) for each in (observed, predicted)])
    else:
        volumes = np.array([observed, predicted]) @ lengths ** (fit.measured_as[column] == "mean")
    return observed.max(), predicted.max(), volumes[0], volumes[1]


def _volume_unit(unit: str, fit: EventFit) -> tuple[float, str]:
    if unit and fit.clock.seconds and is_like(unit, "m3/s"):
        return factor(unit, "m3/s") * fit.clock.seconds, "m³"
    return 1.0, f"{unit or 'value'} \N{MULTIPLICATION SIGN} {fit.clock.unit or 'time'}"


def _hydrograph(
    outcome: Outcome, before: EventFit, after: EventFit, emulated: EventFit | None, column: int
) -> Figure:
    runs, posterior, kind = outcome.runs, outcome.posterior, after.measured_as[column]
    known = ~np.isnan(columns_of(after.observed)[column])
    begins = None if kind == "instant" else columns_of(after.begins)[column, known]

    def as_measured(label: str, style: str, values: np.ndarray) -> Curve:
        return Curve(label, style, after.times[known], values[known], begins)

    def model(stage: str, style: str, fit: EventFit) -> Curve:
        label = f"{stage}, {source_of(fit)}"
        if begins is not None:
            return as_measured(label, style, columns_of(fit.predicted)[column])
        return Curve(label, style, fit.step_times, columns_of(fit.outputs)[column])

    curves = [as_measured("measured", "measured", columns_of(after.observed)[column])]
    curves.append(model("before", "before", before))
    curves += [model("after", source_of(fit), fit) for fit in (emulated, after) if fit]
    interval = None
    for bands in posterior.bands if posterior else ():
        if posterior and bands.name == after.name:
            label = f"{100 * posterior.level:g}% of new measurements"
            ends = np.atleast_3d(bands.measurement)[::2, :, column]
            interval = Curve(label, "", bands.times, ends)
            if not np.isnan(after.begins).all():  # the band is at the measured times
                _, ours, theirs = np.intersect1d(
                    after.times[known], bands.times, return_indices=True
                )
                own = None if begins is None else begins[ours]
                interval = Curve(label, "", bands.times[theirs], ends[:, theirs], own)
    residuals = columns_of(after.observed - after.predicted)[column]
    label = labelled(runs.output_names, runs.output_units)[column]
    if kind == "total":
        label += f" \N{MULTIPLICATION SIGN} {runs.time_unit or 'time'}"
    title = f"{after.name}{' (held back)' * after.held_back}: {runs.output_names[column]}"
    return plot_event(
        curves,
        interval=interval,
        residuals=as_measured(f"measured less\n{source_of(after)}", "measured", residuals),
        forcing=_rain(runs, after),
        edges=np.array([after.start, after.step_times[-1]]),
        clock=after.clock,
        title=title + f", {kind} over each interval" * (kind != "instant"),
        label=label,
    )


def _rain(runs: Runs, fit: EventFit) -> Curve | None:
    """The forcing that is named like rain, or else the first."""
    if fit.forcing is None or not without_calendar(runs.forcing_names):
        return None
    named = [k for k, name in enumerate(runs.forcing_names) if is_fall(name)]
    column = named[0] if named else 0
    values, edges = fit.forcing[:, column], np.append(fit.start, fit.step_times)
    style = "rain" if values.min() == 0 or (named and values.min() > 0) else "line"
    label = labelled(runs.forcing_names, runs.forcing_units)[column]
    return Curve(label, style, edges[1:], values, edges[:-1])
