"""NetCDF files and xarray objects, read by the CF conventions."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import MAX_VALUES, import_extra, require_at_most, warn
from ..._runs import Clock, as_times, key, unit_named
from ..options import Options
from .arrays import SMALLER, Arrays, ArrayVariable
from .headings import PARAMETER_WORDS, RUN_WORDS, axis_columns, time_rank, time_unit_of
from .stamps import Stamps

OUTPUT_NAME = "output_name"  # our attribute for the names that a variable's name cannot spell

_AXIS_NAMES = {
    "x": ("longitude", "grid_longitude", "projection_x_coordinate"),
    "y": ("latitude", "grid_latitude", "projection_y_coordinate"),
}
_SINCE = re.compile(
    r"\s*(\w+)\s+(?:since|after|from)\s+(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?"
    r"(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(Z|UTC|GMT)?\s*(?:([+-]?)(\d\d?):?(\d\d)?)?\s*",
    re.IGNORECASE,
)


def read_netcdf(path: Path, options: Options) -> Arrays:
    xarray = import_extra("xarray", "netcdf")
    defaults = import_extra("netCDF4", "netcdf").default_fillvals
    try:
        # No index is built, so nothing is loaded before the size is known.
        with xarray.open_dataset(
            path.resolve(), engine="netcdf4", decode_cf=False, create_default_indexes=False
        ) as raw:
            _check_size(raw, str(path))
            invalid = {name: _invalid(item, defaults) for name, item in raw.variables.items()}
            data = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)
            for name, mask in invalid.items():
                if mask.any():
                    data[name] = data[name].variable.copy(data=np.where(mask, np.nan, data[name]))
            return from_xarray(data, str(path), options)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or not NetCDF ({error}). Save it again.") from None


def from_xarray(data: Any, source: str, options: Options) -> Arrays:
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="" if data.name is None else data.name)
    _check_size(data, source)
    packing = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if any(packing & set(item.attrs) for item in data.variables.values()):
        xarray = import_extra("xarray", "netcdf")
        data = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    axes = {dim: _time_variable(data, dim) for dim in data.sizes}
    roles = {dim: "time" if axes[dim] is not None else _role(dim) for dim in data.sizes}
    bounds = {_attribute(data[name], "bounds") for name in data.variables} - {None}
    places = {dim: _places(data, dim) for dim, role in roles.items() if role not in ("run", "time")}
    variables = {}
    for name, item in data.data_vars.items():
        if name in bounds or name in axes.values() or str(name).endswith(("_bnds", "_bounds")):
            continue
        extra = [dim for dim in item.dims if roles[dim] not in ("run", "time")]
        if len(extra) > 1 and "time" in map(roles.get, item.dims):  # one cell of a grid
            item = item.squeeze([dim for dim in extra if item.sizes[dim] == 1])
        along = next((places[dim] for dim in item.dims if dim in places), (None, None))
        variables[str(name)] = ArrayVariable(
            tuple(roles[dim] for dim in item.dims),
            item.to_numpy(),
            str(item.attrs.get("units", "")),
            "time: point" in str(item.attrs.get("cell_methods", "")),
            "flag_meanings" in item.attrs,
            str(item.attrs.get(OUTPUT_NAME, "")),
            *along,
        )
    labels = {role: data[dim].to_numpy() for dim, role in roles.items() if dim in data.coords}
    for name in [name for name in axes.values() if name in data.variables][-1:]:
        labels["time"] = data[name].to_numpy()
        return Arrays(source, variables, labels, *_stamps(data, name, source, options))
    return Arrays(source, variables, labels)


def _places(data: Any, dim: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The names along `dim` if it has no labels of its own, and the coordinates."""
    along = {str(name): item for name, item in data.variables.items() if item.dims == (dim,)}
    names = [item for item in along.values() if item.attrs.get("cf_role") == "timeseries_id"]
    names += [item for item in along.values() if item.dtype.kind in "USO"]
    names = [item.to_numpy() for item in names if len(set(item.values.tolist())) == item.size]

    def word(name: str, about: dict[str, Any]) -> str:
        for axis, standard in _AXIS_NAMES.items():
            if about.get("axis") == axis.upper() or about.get("standard_name") in standard:
                return axis
        return name.rpartition("_")[2]  # as in node_x

    numbers = {name: item for name, item in along.items() if item.dtype.kind in "fiu"}
    axes = axis_columns([word(name, item.attrs) for name, item in numbers.items()])
    columns = [list(numbers.values())[axis].to_numpy() for axis in axes or ()]
    coordinates = np.stack(columns, axis=1).astype(np.float64) if columns else None
    return names[0] if names and dim not in data.coords else None, coordinates


def _check_size(data: Any, source: str) -> None:
    size = sum(variable.size for variable in data.variables.values())
    require_at_most(size, MAX_VALUES, f"values in {source}", SMALLER)


def _invalid(raw: Any, defaults: dict[str, Any]) -> np.ndarray:
    """What xarray does not mask: values never written, and those outside the valid range."""
    if raw.dtype.kind not in "fiu":
        return np.zeros((), bool)
    values, attributes = raw.to_numpy(), raw.attrs
    mask = np.zeros(values.shape, bool)
    if "_FillValue" not in attributes and raw.dtype.itemsize > 1:
        mask |= values == np.asarray(defaults[raw.dtype.str[1:]], raw.dtype)
    limits = attributes.get("valid_range", [attributes.get(f"valid_{x}") for x in ("min", "max")])
    for limit, is_beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
        # Limits are for packed values, but some files give them unpacked, as floats.
        if isinstance(limit, np.number) and (raw.dtype.kind == "f" or limit.dtype.kind != "f"):
            mask |= is_beyond(values, limit)
    return mask


def _attribute(variable: Any, name: str) -> Any:
    return variable.attrs.get(name, variable.encoding.get(name))


def _role(dim: Any) -> str:
    word = key(str(dim))
    return "run" if word in RUN_WORDS else "parameter" if word in PARAMETER_WORDS else str(dim)


def _time_variable(data: Any, dim: Any) -> Any:
    """The name of the variable with the times along `dim`; None if it is not time."""
    along = [name for name, item in data.variables.items() if item.dims == (dim,)]
    if dim in along or _role(dim) != str(dim):
        along = [dim] if dim in along else []
    for name in along:
        item = data[name]
        is_date = item.dtype.kind in "mM" or hasattr(next(item.values.flat, None), "calendar")
        if is_date or _SINCE.match(str(item.attrs.get("units"))) or item.attrs.get("axis") == "T":
            return name
    if time_rank(str(dim)):
        return next((name for name in along if time_rank(str(name))), dim)
    return None


def _stamps(data: Any, name: Any, source: str, options: Options) -> tuple[Any, Any]:
    """The times, and the ends of their cells if they have bounds."""
    variable = data[name]
    if variable.dtype.kind in "USO" and not hasattr(next(variable.values.flat, ""), "calendar"):
        return None, None  # text, which is read as a table's would be

    def where(row: int) -> str:
        return f"{source}, step {row + 1}"

    def read(values: np.ndarray) -> Stamps:
        times, clock, is_dated = _decoded(values, variable, source)
        for row in np.flatnonzero(~np.isfinite(times))[:1]:
            raise ValueError(f"{where(row)} has no time. Leave out the steps never written.")
        if is_dated and clock.calendar == "standard" and not clock.zone:
            clock = Clock.of_dates(_is_utc(data, variable, source, options))
        return Stamps(times, where, options, clock, is_dated)

    stamps, bounds = read(variable.to_numpy()), _attribute(variable, "bounds") or f"{name}_bnds"
    if bounds not in data.variables or sorted(data[bounds].shape) != sorted((variable.size, 2)):
        return stamps, None
    cells = np.sort(data[bounds].transpose(variable.dims[0], ...).to_numpy(), axis=1)
    first, last = read(cells[:, 0]), read(cells[:, 1])
    if (last.raw <= first.raw).any():
        return stamps, None
    ends = replace(last, written=replace(last.written, stamp="end"), lengths=last.raw - first.raw)
    return stamps, ends


def _is_utc(data: Any, variable: Any, source: str, options: Options) -> bool:
    """An offset settles it. UTC counts as a zone only beside dates that have one."""
    since = _SINCE.fullmatch(str(_attribute(variable, "units")))
    if not since or (not options.time_zone and not _offset(since)):
        return False
    if since[8] or since[10] or "CF" in str(data.attrs.get("Conventions", "")):
        return True
    if options.time_zone != "UTC":
        warn(
            f"{source} names no time zone, so its times are taken to be in {options.time_zone}. "
            "If they are UTC, as in the CF conventions, end their units with ' UTC'.",
        )
    return False


def _offset(since: re.Match[str]) -> int:
    return int(f"{since[9] or ''}1") * (3600 * int(since[10] or 0) + 60 * int(since[11] or 0))


def _decoded(values: np.ndarray, variable: Any, source: str) -> tuple[np.ndarray, Clock, bool]:
    """Dates as seconds since 1970. Numbers of a model's calendar stay, with their origin."""
    if values.dtype.kind not in "fiu":
        times, clock = as_times(values, source)
        return times, clock, clock.is_dated
    units, times = str(variable.attrs.get("units", "")), values.astype(np.float64)
    if not (since := _SINCE.fullmatch(units)):
        if " since " in units:
            raise ValueError(f"{source}: {units!r} is not like 'days since 2024-01-31 00:00'.")
        return times, Clock(time_unit_of(units or str(variable.name))), False
    unit, named = unit_named(since[1]), str(variable.attrs.get("calendar", "standard")).lower()
    if since[1].lower().startswith("nanosec"):
        times, unit = times / 1e9, "s"
    if named == "none":
        return times, Clock(unit), False
    calendar = Clock(calendar=named).calendar
    if calendar == "360_day" and unit == "months":
        times, unit = 30 * times, "d"
    if unit in (None, "months", "years"):
        raise ValueError(f"{source}: times in {since[1]} have no fixed length. Count them in days.")
    cftime = import_extra("cftime", "netcdf")
    parts = [
        int(part or default) for part, default in zip(since.groups()[1:6], "11100", strict=True)
    ]
    zero = cftime.date2num(cftime.datetime(*parts, calendar=named), "seconds since 1970-1-1", named)
    zero += float(since[7] or 0) - _offset(since)
    if calendar != "standard":
        return times, Clock.of_dates(False, calendar).counted_from(zero, unit), False
    seconds = zero + times * (Clock(unit).seconds or 1)
    if unit in ("d", "h"):  # in which a whole second is no round number
        seconds = np.round(seconds, 0 if values.dtype == np.float32 else 3)
    return seconds, Clock.of_dates(), True
