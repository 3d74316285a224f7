"""Arrays with named dimensions, and tables that come as arrays: .npz, Parquet and pandas."""

import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base import MAX_VALUES, import_extra, require_at_most
from ..._runs import key, listed
from ..options import Options
from .cells import Cell, CodedCells, to_text
from .headings import PARAMETER_WORDS, RUN_WORDS, time_rank, with_unit
from .stamps import Stamps
from .table import EmptyTable, RawTable, check_archive

SMALLER = "Save a smaller part of the data."

_MAX_ARRAY_BYTES = 2 * 2**30  # once unpacked
_ROLES = ("params", "outputs", "forcing", "bounds")


class ArrayVariable(NamedTuple):
    dims: tuple[str, ...]  # "run", "time" and any other
    values: np.ndarray
    unit: str = ""
    is_instant: bool = False
    is_flag: bool = False
    pattern: str = ""  # the name of its outputs, with a star for the place
    places: np.ndarray | None = None  # names along its further dimension, if that has no labels
    coordinates: np.ndarray | None = None  # x and y of each place


@dataclass(frozen=True)
class Arrays:
    source: str
    variables: dict[str, ArrayVariable]
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # by dimension
    stamps: Stamps | None = None  # if the source says more about its times than their labels
    ends: Stamps | None = None  # of the intervals that the values cover
    is_per_step: bool = False  # forcing laid out as in `Runs`, whose times end the steps

    def names(self, dim: str) -> list[str] | None:
        return [to_text(cell) for cell in cells(self.labels[dim])] if dim in self.labels else None

    def table(self, role: str, options: Options) -> RawTable:
        """The variables that do not vary in time, as parameters or bounds."""
        found = {name: item for name, item in self.variables.items() if "time" not in item.dims}
        if role in found:
            found = {role: found[role]}
        elif any("run" in item.dims for item in found.values()):
            by_run = role == "params"
            found = {n: item for n, item in found.items() if ("run" in item.dims) == by_run}
        found = {name: item for name, item in found.items() if item.dims}
        shapes = {item.dims for item in found.values()}
        if len(shapes) == 1 and len(dims := shapes.pop()) == 1:
            header, columns = list(found), [item.values for item in found.values()]
        elif len(found) == 1 and len((item := next(iter(found.values()))).dims) == 2:
            dims, values = item[:2]
            if dims[1] == ("run" if role == "params" else "parameter"):
                dims, values = dims[::-1], values.T
            header, columns = self.names(dims[1]), list(values.T)
        else:
            raise ValueError(
                f"{self.source} holds {listed(list(self.variables))}. For `{role}`, give one "
                f"matrix named {role!r}, or a vector for each column."
            )
        if not columns or not len(columns[0]):
            raise EmptyTable(f"{self.source} holds no numbers for `{role}`.")
        if dims[0] in self.labels:
            columns = [self.names(dims[0]), *columns]
            header = header and ["run" if role == "params" else "name", *header]
        rows = range(1, len(columns[-1]) + 1)  # pyright: ignore[reportArgumentType]
        return RawTable(self.source, header, [cells(column) for column in columns], rows, options)


def cells(values: Any) -> Any:
    """Numbers stay an array; anything else becomes cells, with dates in ISO 8601."""
    values = np.asarray(values)
    if values.dtype.kind in "fiub":
        return values
    if values.dtype.kind == "M":
        return np.datetime_as_string(values.astype("datetime64[us]")).tolist()
    if values.dtype.kind == "m":
        seconds = np.nan_to_num(values / np.timedelta64(1, "s"), nan=-1).tolist()
        return [f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds]
    return [_cell(value) for value in values.tolist()]


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float | np.integer | np.floating):
        return float(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return "" if value is None else str(value)


def frame_table(frame: Any, source: str, options: Options) -> RawTable:
    """A DataFrame or Series. Its index is a column, unless it only counts the rows."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    require_at_most(frame.size, MAX_VALUES, f"values in {source}", SMALLER)
    if frame.empty:
        raise EmptyTable(f"{source} is empty. Give a table with data.")
    if frame.columns.nlevels > 1:
        raise ValueError(f"{source} has several levels of columns. Stack them into long form.")
    header = [to_text(cell) for cell in cells(frame.columns)]
    header = ["" if name.startswith("Unnamed: ") else name for name in header]
    columns = [cells(frame.iloc[:, i]) for i in range(frame.shape[1])]
    index = frame.index
    is_plain = index.names == [None] and index.dtype.kind in "iu"
    has_own = any(
        time_rank(name) > 1 or key(name) in RUN_WORDS | PARAMETER_WORDS for name in header
    )
    if not (is_plain and (has_own or np.array_equal(index, np.arange(len(index))))):
        header = ["" if name is None else str(name) for name in index.names] + header
        columns = [cells(index.get_level_values(i)) for i in range(index.nlevels)] + columns
    is_unnamed = type(frame.columns).__name__ == "RangeIndex" and frame.columns[0] == 0
    is_unnamed &= len(header) == frame.shape[1] or is_plain
    return RawTable(
        source, None if is_unnamed else header, columns, range(1, len(frame) + 1), options
    )


def read_parquet(path: Path, options: Options) -> RawTable:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    try:
        texts = [field.name for field in parquet.read_schema(path) if _is_text(arrow, field.type)]
        with parquet.ParquetFile(path, read_dictionary=texts) as file:
            about = file.metadata
            size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            require_at_most(size, _MAX_ARRAY_BYTES, f"bytes unpacked from {path}", SMALLER)
            size = about.num_rows * about.num_columns
            require_at_most(size, MAX_VALUES, f"values in {path}", SMALLER)
            table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged or cut off ({error}). Save it again.") from None
    if not table.num_rows:
        raise EmptyTable(f"{path} has no rows. Check that it was written in full.")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    named = {}
    for entry in index:  # pandas stores an even index as its ends only
        if isinstance(entry, dict) and (entry["name"] or (entry["start"], entry["step"]) != (0, 1)):
            named[entry["name"] or ""] = entry["start"] + entry["step"] * np.arange(table.num_rows)
    for name in sorted(table.column_names, key=lambda name: name not in index):
        named["" if name.startswith("__index_level_") else name] = _arrow_cells(arrow, table[name])
    return RawTable(
        str(path), list(named), list(named.values()), range(1, table.num_rows + 1), options
    )


def _is_text(arrow: Any, kind: Any) -> bool:
    return arrow.types.is_string(kind) or arrow.types.is_large_string(kind)


def _arrow_cells(arrow: Any, column: Any) -> Any:
    """Long form repeats its names and dates, so each is converted once."""
    kinds = arrow.types
    if column.type.num_fields:
        return cells(np.array(column.to_pylist(), object))
    if not (kinds.is_dictionary(column.type) or kinds.is_temporal(column.type)):
        return cells(column.to_numpy())
    coded = column.dictionary_encode().combine_chunks()
    distinct = list(cells(coded.dictionary.to_numpy(zero_copy_only=False)))
    if getattr(coded.dictionary.type, "tz", None):
        distinct = [text + "Z" for text in distinct]
    codes = coded.indices.cast("int32").fill_null(len(distinct)).to_numpy()
    return CodedCells([*map(_cell, distinct), ""], codes)


def read_npz(path: Path, role: str) -> Arrays:
    check_archive(path, _MAX_ARRAY_BYTES)
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                try:
                    is_old = np.lib.format.read_magic(file) == (1, 0)
                    npy = np.lib.format
                    read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
                    shape, _, dtype = read(file)
                except ValueError as error:
                    raise zipfile.BadZipFile(error) from None
            if dtype.hasobject:
                raise ValueError(
                    f"{path}: {member.filename} holds pickled objects, which are never loaded. "
                    "Save it as an array of numbers or of str."
                )
            require_at_most(math.prod(shape), MAX_VALUES, f"values in {path}", SMALLER)
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise zipfile.BadZipFile(f"{member.filename} is shorter than its shape")
    with np.load(path, allow_pickle=False) as archive:
        return from_mapping(dict(archive), str(path), role)


def from_mapping(mapping: Mapping[Any, Any], source: str, role: str) -> Arrays:
    """Arrays named and shaped as the arguments of `Runs`, or a vector for each column."""
    try:
        arrays = {str(name): np.asarray(value) for name, value in mapping.items()}
    except ValueError:
        raise ValueError(f"{source} is not rectangular. Give rows of equal length.") from None
    is_series = role not in ("params", "bounds")
    own = {"outputs": "output_names", "forcing": "forcing_names"}.get(role, "output_names")
    dims = {"run_names": "run", "run": "run", "runs": "run"}
    dims |= {own: "variable"} if is_series else {"param_names": "parameter", "names": "parameter"}
    dims |= {name: "time" for name in arrays if time_rank(name) == 3 or name == "t"}
    if role == "forcing" and "forcing_times" in arrays:
        arrays = {name: item for name, item in arrays.items() if dims.get(name) != "time"}
        dims["forcing_times"] = "time"
    units = {x: arrays.pop(x, np.array([])).ravel() for x in ("output_units", "forcing_units")}
    coordinates = arrays.pop("coordinates", None) if "outputs" in arrays else None
    labels = {dim: arrays.pop(name).ravel() for name, dim in dims.items() if name in arrays}
    if role in arrays:
        arrays = {role: arrays[role]}
    else:
        others = (*_ROLES, "forcing_times", "param_names", "output_names", "forcing_names")
        arrays = {name: item for name, item in arrays.items() if name not in others and item.ndim}
    are_pairs = {item.shape for item in arrays.values()} == {(2,)}
    if role == "bounds" and are_pairs and not {"lower", "upper"} <= set(arrays):
        labels["parameter"] = np.array(list(arrays))
        arrays = {role: np.stack(list(arrays.values()))}
    variables = {}
    for name, values in arrays.items():
        if is_series:
            axes = _series_axes(values.shape, len(labels.get("time", ())), name == "forcing")
        else:
            axes = ("run", "parameter") if role == "params" else ("parameter", "side")
        if values.ndim > len(axes):
            raise ValueError(f"{source}: {name!r} has shape {values.shape}, with too many axes.")
        own_points = coordinates if name == "outputs" else None
        variables[name] = ArrayVariable(axes[: values.ndim], values, coordinates=own_points)
        for dim, length in zip(axes, values.shape, strict=False):
            if dim in labels and len(labels[dim]) != length:
                raise ValueError(
                    f"{source}: {name!r} has shape {values.shape}, which does not fit the "
                    f"{len(labels[dim])} labels for {dim}. Give one label for each."
                )
    if (
        len(own_units := units[own.replace("names", "units")])
        == len(labels.get("variable", ()))
        > 0
    ):
        pairs = zip(labels["variable"].tolist(), own_units.tolist(), strict=True)
        labels["variable"] = np.array([with_unit(str(name), unit or "") for name, unit in pairs])
    is_per_step = {"outputs", "forcing"} <= set(mapping) and "forcing_times" not in mapping
    return Arrays(source, variables, labels, is_per_step=is_per_step)


def _series_axes(shape: tuple[int, ...], steps: int, is_forcing: bool) -> tuple[str, ...]:
    if len(shape) == 1 or (len(shape) == 2 and is_forcing and shape[0] == steps):
        return ("time", "variable")
    if len(shape) > 1 and shape[0] == steps != shape[1]:
        return ("time", "run", "variable")
    return ("run", "time", "variable")
