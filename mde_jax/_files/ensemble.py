"""An ensemble of runs from its files."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import as_names, check_ensemble_size
from .._runs import Runs
from .axis import Axis, option_stamps
from .forcing import forcing_on_steps, interval_edges
from .gathering import gather, select
from .grids import Times, common_grid, put_on, union, usual_step
from .options import SECONDS, Options
from .parameters import read_bounds, read_labelled_params
from .series import Series
from .sources import is_path
from .stamps import Stamps


def read_runs(
    params: Any,
    outputs: Any,
    *,
    forcing: Any = None,
    bounds: Any = None,
    start: Any = None,
    times: Any = None,
    param_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    forcing_names: Sequence[str] | None = None,
    forcing_stamp: Literal["start", "end"] = "start",
    time_unit: Literal["s", "min", "h", "d"] | None = None,
    time_zone: str | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    encoding: str | None = None,
    sheet: str | Mapping[str, str] | None = None,
) -> Runs:
    """Simulator runs from text tables, .xlsx, NetCDF or .npz files, or pandas or xarray objects.

    Runs and parameters are matched by name. No option is needed unless a file is ambiguous, and
    then the error names it.

    Args:
        params: a row per run.
        outputs: a column per run, a row per run or long form; or a folder, a pattern or a list
            with a file per run.
        forcing: rates, a column per variable, at any resolution; or by run, laid out as `outputs`.
        bounds: the columns name, lower and upper.
        start: the number or date at which the runs begin. Outputs up to then are left out.
        times: numbers or dates onto which the outputs are interpolated.
        param_names, output_names, forcing_names: the variables to read, in this order.
        forcing_stamp: whether a forcing row's time is the start or the end of its interval.
        time_unit: the unit of times that are plain numbers, and the one that dates are counted in.
        time_zone: that of dates without an offset, such as "Europe/Zurich".
        day_first: whether 01/02/2024 is in February.
        decimal: the decimal mark, where a file's numbers do not show it.
        missing: further marks of a missing value, such as -9999.
        encoding: the code page of text files that are not Unicode.
        sheet: the sheet to read, or one for each argument: {"params": "Design"}.
    """
    options = Options(
        encoding=encoding,
        decimal=decimal,
        missing=missing,
        sheet=sheet,
        day_first=day_first,
        time_zone=time_zone,
        time_unit=time_unit,
        forcing_stamp=forcing_stamp,
    )
    param_names = [param_names] if isinstance(param_names, str) else param_names
    run_names, param_names, values = read_labelled_params(params, param_names, options)
    count = len(values)
    check_ensemble_size(count, 1, 1, values.shape[1])
    if bounds is not None:
        found, bounds = read_bounds(bounds, param_names, options=options)
        if len(found) != values.shape[1]:
            raise ValueError(
                f"`params` has {values.shape[1]} columns and no header, but `bounds` has "
                f"{len(found)} rows. Add a header that names the run and the parameters."
            )
        param_names = found

    series, found = gather(outputs, "outputs", run_names, count, options)
    run_names = run_names or found
    output_names, results = select(series, output_names, "output")
    drivers: list[list[Series]] = []
    if forcing is not None:
        series, _ = gather(forcing, "forcing", run_names, count, options)
        if forcing is outputs or (is_path(forcing) and str(forcing) == str(outputs)):
            series = [item for item in series if item.name not in (output_names or ())] or series
        forcing_names, drivers = select(series, forcing_names, "forcing")

    moment = None if start is None else option_stamps(start, "start", options)
    wanted = None if times is None else option_stamps(times, "times", options)
    axis, grid, interpolate, start = _timeline(results, drivers, moment, wanted, options)
    run_names = as_names(run_names, count, "run_names", "run")
    outputs = _outputs_on(grid, results, axis, run_names, interpolate)
    if drivers:
        failed = np.flatnonzero(np.isnan(outputs).all(axis=(1, 2))).tolist()
        forcing = forcing_on_steps(drivers, axis, np.append(start, grid), run_names, failed)
    return Runs(
        values,
        outputs if len(results) > 1 else outputs[..., 0],
        grid,
        forcing=forcing,
        bounds=bounds,
        start=start,
        param_names=param_names,
        output_names=output_names,
        forcing_names=forcing_names,
        run_names=run_names,
        time_unit=axis.unit,
        time_origin=axis.origin.isoformat() if axis.origin else None,
    )


def _timeline(
    results: list[list[Series]],
    drivers: list[list[Series]],
    moment: Stamps | None,
    wanted: Stamps | None,
    options: Options,
) -> tuple[Axis, Times, bool, float]:
    """The axis, the times after the start, whether to interpolate, and the start."""
    stamps = results[0][0].stamps
    others = [item.stamps for group in (*results, *drivers) for item in group]
    axis = _first_axis(stamps, [*others, *filter(None, [wanted])], moment, options)
    if wanted:
        grid, interpolate = axis.place(wanted), True
    else:
        by_run: dict[Any, dict[int, Times]] = {}
        for item in (item for group in results for item in group):
            by_run.setdefault(item.run, {})[id(item.stamps)] = axis.place(item.stamps)
        grid, interpolate = common_grid([union(list(own.values())) for own in by_run.values()])
    if moment:
        start = float(axis.place(moment)[0])
    else:
        edges = interval_edges(drivers[0][0], axis) if drivers else None
        is_blank = all(np.isnan(item.sorted_values()[0]) for group in results for item in group)
        start = _default_start(grid, edges, axis, stamps, is_blank)
    grid = grid[grid > start + 1e-9 * usual_step(grid)]
    if not len(grid):
        raise ValueError(
            f"{results[0][0].source} has no time after the start, {axis.show(start)}. "
            "Set `start` to an earlier time."
        )
    if stamps.is_dated:
        # So far in seconds, which are exact. Count from the start, in a unit that suits the step.
        step = usual_step(np.append(start, grid))
        fitting = (unit for unit, seconds in SECONDS.items() if step >= seconds * 0.95)
        unit = options.time_unit or next(fitting, "s")
        axis = Axis.from_moment(stamps.in_order[0][0] + start, stamps, unit)
        grid, start = np.round(grid - start, 6) / SECONDS[unit], 0.0
    return axis, grid, interpolate, start


def _first_axis(
    stamps: Stamps, others: list[Stamps], moment: Stamps | None, options: Options
) -> Axis:
    if stamps.is_dated:
        if moment and not moment.is_dated:
            raise ValueError("`start` is a number, but the outputs have dates. Give it as a date.")
        for other in others:
            if not other.is_dated and not (moment and (other.unit or options.time_unit)):
                raise ValueError(
                    f"{other.where(0)} has a plain number as its time, but the outputs have dates. "
                    "Use dates in both (in a spreadsheet, format the column as dates), or set "
                    "`start` to the date of time 0 and `time_unit` to the unit."
                )
        return Axis.from_moment(stamps.in_order[0][0], stamps, "s")
    unit = options.time_unit or stamps.unit
    if not (moment and moment.is_dated):
        return Axis(unit)
    if unit is None:
        raise ValueError("`start` is a date, so set `time_unit` to the unit of the outputs' times.")
    return Axis.from_moment(moment.in_order[0][0], moment, unit)


def _default_start(
    grid: Times, edges: Times | None, axis: Axis, stamps: Stamps, is_blank: bool
) -> float:
    """One step before the first output, unless that one is the initial state or is blank."""
    if not stamps.is_dated and grid[0] == 0:
        return 0.0
    if len(grid) == 1:
        raise ValueError(f"{stamps.where(0)}: one time does not show when runs begin. Set `start`.")
    step = grid[1] - grid[0]
    if edges is not None and abs(edges[0] - grid[0]) < 0.01 * step:
        # With the outputs' own stamps, the forcing may as well be stamped at the end.
        is_longer = abs(edges[-1] - grid[-1]) > 0.01 * step
        if is_blank or not (is_longer and abs(edges[1] - grid[1]) < 0.01 * step):
            return float(grid[0])
    if not stamps.is_dated and 0 < grid[0] < 1.01 * step:
        return 0.0
    return axis.step_beyond(grid[0], grid[1])


def _outputs_on(
    grid: Times,
    results: list[list[Series]],
    axis: Axis,
    run_names: Sequence[str],
    interpolate: bool,
) -> Float[np.ndarray, "n N p"]:
    check_ensemble_size(len(run_names), len(grid), len(results))
    outputs = np.full((len(run_names), len(grid), len(results)), np.nan)
    sources = {item.run: item.source for group in results for item in group}
    for column, group in enumerate(results):
        for run in sources.keys() - {item.run for item in group}:
            if sources[run] != group[0].source and len(set(sources.values())) == len(sources):
                raise ValueError(
                    f"{sources[run]} lacks {group[0].name!r}, which {group[0].source} has. "
                    "Use the same headings in every file, or set `output_names`."
                )
        for item in group:
            own = axis.place(item.stamps)
            outputs[item.run, :, column] = put_on(grid, own, item.sorted_values(), interpolate)
    return outputs
