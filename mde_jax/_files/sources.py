"""From whatever the user passed to a table, or to labelled arrays."""

import errno
import glob
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._base import require_at_most
from .doubts import SeveralSheets
from .options import Options
from .pest import control_table, is_control, read_control
from .tables.arrays import Arrays, frame_table, from_mapping, read_npz, read_parquet
from .tables.headings import natural_order
from .tables.netcdf import from_xarray, read_netcdf
from .tables.table import RawTable
from .tables.text import read_text

_MAX_FILES = 10_000
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".out", ".prn", ".rdb"),
    *(".xlsx", ".xls", ".ods", ".nc", ".npz", ".parquet"),
)


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def load(source: Any, role: str, options: Options) -> RawTable | Arrays:
    """`role` is the argument's name: it picks the sheet or array, and labels objects."""
    if isinstance(source, RawTable):
        return source
    if is_path(source):
        return _load_file(Path(source).expanduser(), role, options)
    if hasattr(source, "dims"):
        return from_xarray(source, f"`{role}`", options)
    if isinstance(source, Mapping):
        return from_mapping(source, f"`{role}`", role)
    if hasattr(source, "iloc"):
        return frame_table(source, f"`{role}`", options)
    if hasattr(source, "shape") or isinstance(source, list | tuple):
        return from_mapping({role: source}, f"`{role}`", role)
    raise ValueError(
        f"`{role}` is a {type(source).__name__}; give a path, or a pandas or xarray object."
    )


def gauge_sheets(source: Any, options: Options) -> list[str]:
    """The sheets of a workbook that has measurements on several, unless one was asked for."""
    if not is_path(source) or not (path := Path(source).expanduser()).is_file():
        return []
    with path.open("rb") as file:
        if not file.read(4).startswith(_WORKBOOK):
            return []
    try:
        load(source, "measured", options)
    except SeveralSheets as error:
        return error.titles
    return []


def several_sources(source: Any) -> list[Any] | None:
    """The members of a folder, a pattern or a list; None for a single source."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("The list of files is empty. Give at least one.")
        return list(source)
    if not is_path(source) or (path := Path(source).expanduser()).is_file():
        return None
    if path.is_dir():
        paths = _tables_in(path) or [
            file for folder in path.iterdir() if folder.is_dir() for file in _tables_in(folder)
        ]
    elif any(sign in str(path) for sign in "*?["):
        paths = [Path(name) for name in glob.iglob(str(path)) if Path(name).is_file()]
    else:
        return None
    if not paths:
        raise FileNotFoundError(f"Found no table in {source}. Check the folder or the pattern.")
    require_at_most(len(paths), _MAX_FILES, f"files in {source}", "Give a narrower pattern.")
    return sorted(paths, key=lambda path: natural_order(str(path)))


def _tables_in(folder: Path) -> list[Path]:
    return [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))
    ]


def _load_file(path: Path, role: str, options: Options) -> RawTable | Arrays:
    """The content decides the format, since extensions often lie."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, f"No such file for `{role}`", str(path))
    if not path.is_file():
        raise OSError(f"{path} is not a regular file. Give one file for `{role}`.")
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_netcdf(path, options)
    if start.startswith(b"PAR1"):
        return read_parquet(path, options)
    if start.startswith((b"\x1f\x8b", b"\x93NUMPY")):
        raise ValueError(f"{path} is gzip or .npy, which is not read. Save it as CSV or .npz.")
    if is_control(path):
        return control_table(read_control(path, options.encoding), role, options)
    if not start.startswith(_WORKBOOK):
        return read_text(path, options)
    from .tables.workbook import read_workbook

    try:
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                members = archive.namelist()
            if all(name.endswith(".npy") for name in members):
                return read_npz(path, role)
            if not {"xl/workbook.xml", "content.xml"} & set(members):
                raise ValueError(f"{path} is an archive, but no workbook or .npz. Unpack it.")
        return read_workbook(path, role, options)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or cut off ({error}). Save it again.") from None
