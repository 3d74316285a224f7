"""Limits on input files, checked before their content is unpacked."""

import zipfile
from pathlib import Path

from .._base import require_at_most

MAX_TABLE_BYTES = 256 * 2**20  # a text file, or a workbook once unpacked
MAX_ARRAY_BYTES = 2 * 2**30  # an .npz file once unpacked
MAX_CELLS = 30_000_000
MAX_ROWS = 10_000_000
MAX_FILES = 10_000

USE_ARRAYS = "Use a coarser time grid, or store the data as NetCDF or .npz."


def check_archive(path: Path, limit: int) -> None:
    """`zipfile` never unpacks more than a member declares, so the declared sizes are binding."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_at_most(size, limit, f"bytes unpacked from {path}", "Save a smaller part of the data.")
