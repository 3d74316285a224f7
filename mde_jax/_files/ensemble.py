"""An ensemble of runs from its files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import as_names, check_ensemble_size
from .._runs import Runs, as_levels, clock_arguments, match
from .bounds import bounds_in, bounds_table, levels_in
from .coordinates import read_coordinates
from .doubts import reading_with
from .options import Options
from .parameters import load_table, read_labelled_params
from .pest import adjustable_columns, is_control, read_control
from .records import begins
from .sources import is_path
from .tables.time_columns import option_stamps
from .time_series.forcing import forcing_on_steps
from .time_series.gathering import coordinates_of, gather, in_units, select, units_of
from .time_series.grids import put_on
from .time_series.reconciling import reconciled
from .time_series.series import SourceSeries
from .time_series.timeline import Timeline, timeline
from .writing import coordinates_beside, forcing_beside


def read_runs(
    params: Any,
    outputs: Any,
    *,
    forcing: Any = None,
    bounds: Any = None,
    coordinates: Any = None,
    scales: Mapping[str, str] | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    start: Any = None,
    times: Any = None,
    param_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    forcing_names: Sequence[str] | None = None,
    forcing_stamp: Literal["start", "end"] = "start",
    absent_rows: Literal["hold", "zero"] | None = None,
    time_unit: Literal["s", "min", "h", "d"] | None = None,
    time_zone: str | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    encoding: str | None = None,
    sheet: str | Mapping[str, str] | None = None,
) -> Runs:
    r"""Read simulator runs from text, workbooks, NetCDF, Parquet or .npz, or from pandas or xarray.

    Runs and parameters are matched by name. You need no option unless a file is ambiguous, and
    then the error names the option.

    Args:
        params: A table with a row for each run.
        outputs: A table with a column or a row for each run, or in long form. Or a folder, a
            pattern or a list with a file for each run. Or an ensemble of PEST++ or pyEMU. A
            dimension or a column for the place gives an output for each place.
        forcing: Rates at any resolution, with a column for each variable. Forcing that differs
            by run is laid out as `outputs`. The default is the file that `mde-jax run` wrote
            beside the outputs, if there is one.
        bounds: A table with the columns name, lower and upper, and optionally scale and levels.
            Or a PEST control file, whose adjustable parameters are then the ones to read.
        coordinates: A table with the columns name, x and y, for maps. The default is what the
            outputs' file holds, or the table that `mde-jax run` wrote beside it.
        scales: The scales of parameters by name, as for `Runs`, where `bounds` does not say.
        levels: The texts of each category by name, where `bounds` does not say.
        start: The number or date at which the runs begin. Outputs up to then are left out.
        times: Numbers or dates onto which the outputs are interpolated.
        param_names: The parameters to read, in this order.
        output_names: The outputs to read, in this order.
        forcing_names: The columns of forcing to read, in this order.
        forcing_stamp: Whether the time of a forcing row is the start or the end of its interval.
        absent_rows: Whether the forcing holds its value where rows are left out, or is zero.
        time_unit: The unit of times that are plain numbers, and the one that dates are counted in.
        time_zone: The zone of dates without an offset, such as "Europe/Zurich".
        day_first: Whether 01/02/2024 is in February.
        decimal: The decimal mark, where a file's numbers do not show it.
        missing: Further marks of a missing value, such as -9999.
        encoding: The code page of text files that are not Unicode.
        sheet: The sheet to read, or one for each argument, as in `{"params": "Design"}`.

    Returns:
        The runs, on one time grid.

    Example:
        >>> with open("params.csv", "w") as file:
        ...     print("run,width", "a,0.8", "b,1.3", sep="\n", file=file)
        >>> with open("outputs.csv", "w") as file:
        ...     print("time,b,a", "5,0.2,0.1", "10,2.2,1.4", sep="\n", file=file)
        >>> mde.read_runs("params.csv", "outputs.csv").outputs.tolist()
        [[0.1, 1.4], [0.2, 2.2]]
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
        absent_rows=absent_rows,
    )
    if forcing is None and is_path(outputs) and forcing_beside(outputs).is_file():
        forcing, options = forcing_beside(outputs), replace(options, forcing_stamp="start")
    names = [param_names] if isinstance(param_names, str) else param_names
    sources = params, outputs, forcing, bounds, start, times, names, output_names, forcing_names
    if not isinstance(levels or {}, Mapping):
        raise ValueError(f"`levels` is {levels!r}; give a dict by name: {{'soil': ['clay']}}.")
    kinds = scales, {name: as_levels(texts, name) for name, texts in (levels or {}).items()}
    return reading_with(options, lambda options: _read(*sources, *kinds, coordinates, options))


def _read(
    params: Any,
    outputs: Any,
    forcing: Any,
    bounds: Any,
    start: Any,
    times: Any,
    param_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
    forcing_names: Sequence[str] | None,
    scales: Mapping[str, str] | None,
    levels: dict[str, tuple[str, ...]],
    coordinates: Any,
    options: Options,
) -> Runs:
    path = Path(bounds).expanduser() if is_path(bounds) else None
    bounds = None if bounds is None else bounds_table(bounds, options)
    if param_names is None and path and is_control(path):
        control = read_control(path, options.encoding)
        param_names = adjustable_columns(control, load_table(params, "params", options))
    stated = {} if bounds is None else levels_in(bounds)
    places = zip(levels.items(), match(list(levels), list(stated)), strict=True)
    levels = dict(item for item, place in places if place is None)
    known = levels | stated
    run_names, param_names, values = read_labelled_params(params, param_names, options, known)
    count = len(values)
    check_ensemble_size(count, 1, 1, values.shape[1])
    if bounds is not None:
        found, bounds = bounds_in(bounds, param_names)
        if len(found) != values.shape[1]:
            raise ValueError(
                f"`params` has {values.shape[1]} columns and no header, but `bounds` has "
                f"{len(found)} rows. Add a header that names the run and the parameters."
            )
        param_names = found

    moment = None if start is None else option_stamps(start, "start", options)
    wanted = None if times is None else option_stamps(times, "times", options)
    options = replace(options, begins=begins(moment) or options.begins)
    series, found = gather(outputs, "outputs", run_names, count, options)
    run_names = run_names or found
    output_names, results = select(series, output_names, "output")
    coordinates = _coordinates(coordinates, outputs, output_names, results, options)
    drivers: list[list[SourceSeries]] = []
    if forcing is not None:
        ran = {item.run for item in series}  # a run that failed needs no forcing
        series, _ = gather(
            forcing, "forcing", run_names, count, options, None if None in ran else ran
        )
        if forcing is outputs or (is_path(forcing) and str(forcing) == str(outputs)):
            series = [item for item in series if item.name not in (output_names or ())] or series
        forcing_names, drivers = select(series, forcing_names, "forcing")

    results, drivers = reconciled(results, drivers, moment)
    results, drivers = in_units(results), in_units(drivers)
    line = timeline(results, drivers, count, moment, wanted, options)
    run_names = as_names(run_names, count, "run_names", "run")
    outputs = _outputs_on(line, results, count)
    if drivers:
        known = ~np.isnan(outputs).all(axis=2)
        lengths = (known * np.arange(1, len(line.times) + 1)).max(axis=1)
        if lengths.any():
            steps = np.append(line.start, line.times)
            forcing = forcing_on_steps(drivers, line.clock, steps, run_names, lengths, line.offsets)
        else:
            forcing, forcing_names = None, None
    # Runs from different periods have no date in common.
    clock = line.clock if line.offsets is None else replace(line.clock, origin=None)
    return Runs(
        values,
        outputs if len(results) > 1 else outputs[..., 0],
        line.times,
        forcing=forcing,
        bounds=bounds,
        scales=scales,
        levels=levels,
        start=line.start,
        param_names=param_names,
        output_names=output_names,
        forcing_names=forcing_names,
        run_names=run_names,
        output_units=units_of(results),
        forcing_units=units_of(drivers),
        coordinates=coordinates,
        **clock_arguments(clock),
    )


def _coordinates(
    given: Any,
    outputs: Any,
    names: Sequence[str] | None,
    results: list[list[SourceSeries]],
    options: Options,
) -> Any:
    names, own = as_names(names, len(results), "output_names", "output"), coordinates_of(results)
    if given is not None:
        return read_coordinates(given, names, options, is_asked=True)
    if np.isnan(own).all() and is_path(outputs) and coordinates_beside(outputs).is_file():
        return read_coordinates(coordinates_beside(outputs), names, options, is_asked=False)
    return own


def _outputs_on(
    line: Timeline, results: list[list[SourceSeries]], count: int
) -> Float[np.ndarray, "n N p"]:
    check_ensemble_size(count, len(line.times), len(results))
    outputs = np.full((count, len(line.times), len(results)), np.nan)
    sources = {item.run: item.source for group in results for item in group}
    on_grid: dict[tuple[Any, int], Callable[[np.ndarray], np.ndarray]] = {}
    for column, group in enumerate(results):
        for run in sources.keys() - {item.run for item in group}:
            if sources[run] != group[0].source and len(set(sources.values())) == len(sources):
                raise ValueError(
                    f"{sources[run]} lacks {group[0].name!r}, which {group[0].source} has. "
                    "Use the same headings in every file, or set `output_names`."
                )
        for item in group:
            if (shared := (item.run, id(item.stamps))) not in on_grid:
                on_grid[shared] = _placing(line, item)
            outputs[item.run, :, column] = on_grid[shared](item.values)
    return outputs


def _placing(line: Timeline, item: SourceSeries) -> Callable[[np.ndarray], np.ndarray]:
    """What takes the values of this series, or of another with its run and times, onto `line`."""
    times, rows = item.stamps.on(line.clock)
    times = times if line.offsets is None else times - line.offsets[item.run]
    if np.array_equal(times, line.times):
        return lambda values: values[rows]
    if line.interpolate:
        return lambda values: put_on(line.times, times, values[rows], True)
    found = put_on(line.times, times, rows, False)
    is_known, picked = ~np.isnan(found), np.nan_to_num(found).astype(int)
    return lambda values: np.where(is_known, values[picked], np.nan)
