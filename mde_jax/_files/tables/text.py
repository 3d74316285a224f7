"""Text files: their encoding and their separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

from ..._base import marked_encoding, require_at_most, warn
from ..._runs import bare
from ..options import Options
from .categories import levels_column
from .cells import kind
from .header import RawRow, build_table
from .headings import PLACE_WORDS
from .table import MAX_CELLS, MAX_TABLE_BYTES, USE_ARRAYS, RawTable

_MAX_ROWS = 10_000_000
_COMMENT = re.compile(r"\s*(#+(?!N/A|[A-Z/0]+[!?])|!|//|%+\s|```|;;\s*[A-Za-z-])")
_VECTOR = re.compile(r"\s*[-+.\de]+\s+\([-+.\de]+ [-+.\de\s()]+")  # 0.1 (1 0 0) (2 0 0)
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


def read_text(path: Path, options: Options) -> RawTable:
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", USE_ARRAYS)
    text, is_guess = decode_text(path, options.encoding)
    require_at_most(max(map(text.count, "\r\n")), _MAX_ROWS, f"lines in {path}", USE_ARRAYS)
    require_at_most(max(map(text.count, ",;\t|")), MAX_CELLS, f"cells in {path}", USE_ARRAYS)
    lines = io.StringIO(_INVISIBLE.sub("", text), newline=None).readlines()
    remarks = {}
    for index, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            remarks[index + 1], lines[index] = line[mark.end() :], "\n"
    if lines and _VECTOR.fullmatch(lines[-1]):
        lines = [re.sub(r"[()\t]", " ", line) for line in lines]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator(lines, options)
    rows = list(_rows(path, lines, separator))
    comments = [
        RawRow(line, cells)
        for line, remark in list(remarks.items())[:500]
        for cells in _reader([remark[:100_000]], separator)
        if cells
    ]
    table = build_table(str(path), rows, options, comments=comments, separator=separator)
    if is_guess:
        places = [i for i, name in enumerate(table.header or ()) if bare(name) in PLACE_WORDS]
        names = [*(table.header or ()), *(x for i in (0, *places) for x in table.texts(i))]
        for name in [name for name in names if not name.isascii() and kind(name) == "text"][:1]:
            warn(
                f"{path} is not UTF-8, so it was read as Windows-1252. "
                f"If {name!r} is misspelt, set `encoding` to its code page.",
            )
    return table


def decode_text(path: Path, fallback: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess, which can alter names but not numbers."""
    data = path.read_bytes()
    encoding = marked_encoding(data)
    is_guess = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        encoding, is_guess = encoding or fallback, not (encoding or fallback)
        try:
            text = data.decode(encoding) if encoding else data.decode("cp1252", "replace")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{path}, line {line} is not valid {encoding}. "
                "Save the file again as UTF-8, or set `encoding` to its code page."
            ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text table. Save it as CSV, .xlsx, NetCDF or .npz.")
    return text, is_guess


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], options: Options) -> str:
    """The one that splits the lines into the largest share of numbers."""
    filled = [line for line in lines if line.strip(" \t\n,;")]
    sample = [line[:400] for line in filled[-1 :: -max(1, len(filled) // 20)]]
    if options.decimal == "," and filled and not re.search(r"[,;\t |]", filled[0].strip()):
        return ";" if all(line.count(",") < 2 for line in sample) else ","  # a single column

    for line, separator in product(filled[:50], ",\t;"):  # bars then stand between levels
        if "levels" in line.lower() and levels_column(next(_reader([line[:400]], separator))):
            return separator

    def score(separator: str) -> float:
        rows = [cells for line in sample for cells in _reader([line], separator) if len(cells) > 1]
        return sum(0.5 + sum(kind(cell) != "text" for cell in row) / len(row) for row in rows)

    scores = {separator: score(separator) for separator in ",\t;| "}
    # These occur in no number or date, whereas commas and spaces do.
    for separator in "\t;|":
        if sum(separator in line.strip() for line in sample) > len(sample) / 2:
            scores[separator] *= 1.1
    scores[" "] *= 0.95  # spaces also occur in titles and names
    best = max(scores, key=lambda separator: scores[separator])
    if best == "\t" and any("\t\t" in line for line in sample):
        widths = {line.count("\t") for line in filled[:50]}
        if len(widths) > 1 and len({len(line.split()) for line in filled[:50]}) == 1:
            return " "  # tabs that only line the columns up
    return best


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[RawRow]:
    reader, line, cells = _reader(lines, separator), 1, 0
    try:
        for row in reader:
            last = reader.line_num  # pyright: ignore[reportAttributeAccessIssue]
            if last > line and last == len(lines) and "".join(lines[line - 1 :]).count('"') % 2:
                raise csv.Error("a quote is never closed")
            if (cells := cells + len(row)) > MAX_CELLS:
                require_at_most(cells, MAX_CELLS, f"or more cells in {path}", USE_ARRAYS)
            yield RawRow(line, row)
            line = last + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Check its quotes.") from None
