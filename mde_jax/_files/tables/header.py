"""Finding the table among titles, notes, units and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._base import require_at_most, warn
from ..._runs import bare, key
from ..doubts import NeedsOption
from ..options import Options
from .categories import text_rows
from .cells import Cell, is_date, kind, to_text
from .headings import LOWER_WORDS, PARAMETER_WORDS, RUN_WORDS, TIME_WORDS, unescape
from .table import MAX_CELLS, USE_ARRAYS, EmptyTable, RawTable

_HEADINGS = TIME_WORDS | RUN_WORDS | PARAMETER_WORDS | LOWER_WORDS - {"min"}
_MOST_ROWS_ABOVE = 500
_NO_UNIT = re.compile(r"[-=_:]+|\d*[sdn]\d+|\d+[sdn]")  # a rule, or a column's format
_UNIT = re.compile(
    r"|[-=_:]+|[(\[].*|.*[/%°^²³].*|1|units?:?|[mck]?m[23]?|[mk]?g|ml|l|s|sec(ond)?s?|min(ute)?s?"
    r"|h|hrs?|hours?|d|days?|years?|cfs|cms|lps|in|ft|ha|k|c|deg ?c|[kh]?pa|[km]?w|ppm|y{4}.*|utc",
    re.IGNORECASE,
)


class RawRow(NamedTuple):
    line: int
    cells: Sequence[Cell]


def build_table(
    source: str,
    rows: list[RawRow],
    options: Options,
    *,
    comments: Sequence[RawRow] = (),
    separator: str | None = None,
) -> RawTable:
    """The table in `rows`. `separator` is None for a sheet, whose rows may end early."""
    word = "line" if separator else "row"
    rows = [row for row in rows if _has_content(row)]
    first = _first_data_row(rows)
    heading = _heading(rows[:first], rows[first : first + 20])
    heading, last = text_rows([row.cells for row in rows]) or (heading, -1)
    if heading is None:
        head, body = _commented_heading(comments, rows[first:]), rows[first:]
    else:
        head, body = rows[heading], rows[heading + 1 :]
    units: list[str] = []
    while head and body and _is_units_row(body[0], body[1:2], rows[first : first + 1]):
        texts = [to_text(cell).strip("()[]") for cell in body[0].cells]
        texts = ["" if _NO_UNIT.fullmatch(text) else text for text in texts]
        if any(texts) and not (units and not _is_units(body[0])):
            units = texts
        body = body[1:]
    least = sum(row.line <= rows[last].line for row in body) if last >= 0 else 0
    body = _without_footer(f"{source}, {word}", body, least)
    if not body:
        raise EmptyTable(f"{source} has no rows of numbers. Check that it was written in full.")
    header = _names(head, body[0], separator) if head else None
    width = len(header) if header else max(map(_length, body[:20]))
    if not header:
        width = max(width, *(len(row.cells) for row in body if len(row.cells) == width + 1), 0)
    needed = _least_cells(body, width, bool(header)) if separator else 0
    if separator == " " and header:  # where a cell is left out, the others move up
        needed = max(needed, width - 1)
    if not head and first and separator == "," and width == 2:
        _refuse_split_decimals(source, rows[first - 1], body)
    for row in body:
        if len(row.cells) != width and (_length(row) > width or len(row.cells) < needed):
            model = f"{word} {head.line} names {width}" if head else f"others have {width}"
            raise ValueError(
                f"{source}, {word} {row.line} has {_length(row)} cells, but {model}. Complete a "
                "line that is cut off, name every column, and quote cells that hold the separator."
            )
    require_at_most(width * len(body), MAX_CELLS, f"cells in {source}", USE_ARRAYS)
    flat = []
    for _, cells in body:
        flat += cells[:width]
        flat += [""] * (width - len(cells))
    columns = [flat[i::width] for i in range(width)]
    kept = [i for i in range(width) if (header and header[i]) or any(map(to_text, columns[i]))]
    return RawTable(
        source,
        [header[i] for i in kept] if header else None,
        [columns[i] for i in kept],
        [row.line for row in body],
        options,
        [units[i] if i < len(units) else "" for i in kept],
        word,
        separator,
    )


def _least_cells(body: list[RawRow], width: int, has_header: bool) -> int:
    """The cells that every row must have. Dated records often leave out empty ones at the end."""
    lengths = Counter(len(row.cells) for row in body)
    if width < 3 or min(lengths) >= width or not _has_date(body[0]):
        return width
    usual, count = lengths.most_common(1)[0]
    if has_header and 1 < usual < width and count > 2:
        return usual
    last = {row.cells[width - 1] for row in body if len(row.cells) >= width}
    is_flag = "value" not in map(kind, last) and (last or not has_header)
    return width - 1 if is_flag else width


def _has_date(row: RawRow) -> bool:
    texts = [to_text(cell) for cell in row.cells[:4]]
    return any(is_date(text) or re.fullmatch(r"(19|20)(\d\d)+", text) for text in texts)


def _refuse_split_decimals(source: str, above: RawRow, body: list[RawRow]) -> None:
    if _length(above) == 1 and all(str(row.cells[-1]).isdigit() for row in body):
        raise NeedsOption(
            f"{source}, line {body[0].line} may be two columns, or one with a decimal comma. "
            "Name both columns, or set `decimal` to ','.",
            decimal=",",
        )


def _length(row: RawRow) -> int:
    length = len(row.cells)
    while length and not to_text(row.cells[length - 1]):
        length -= 1
    return length


def _filled(row: RawRow) -> list[str]:
    return [text for text in map(to_text, row.cells) if text]


def _has_content(row: RawRow) -> bool:
    """Neither empty nor a comment that a spreadsheet has put in a cell."""
    length = _length(row)
    if length == 1 and str(row.cells[0]).startswith("#"):
        return kind(row.cells[0]) != "text"
    return length > 0


def _has_values(row: RawRow) -> bool:
    return any(kind(cell) == "value" for cell in row.cells)


def _has_heading_word(row: RawRow) -> bool:
    return any(bare(cell) in _HEADINGS for cell in _filled(row) if kind(cell) == "text")


def _first_data_row(rows: list[RawRow]) -> int:
    """The first row shaped like most rows, with numbers where they have numbers."""
    sample = [row for row in rows[-1 :: -max(1, len(rows) // 15)] if _has_values(row)]
    if not sample:
        return len(rows)
    votes: Counter[int] = Counter()
    for age, row in enumerate(sample):
        weight = 2 if age < len(sample) / 2 else 1  # the top of a short file is mostly notes
        for column, cell in enumerate(row.cells):
            votes[column] += weight * {"value": 1, "gap": 0, "text": -1}[kind(cell)]
    numeric = {column for column, count in votes.items() if count > 0}
    lead = min((i for i, cell in enumerate(sample[0].cells) if to_text(cell)), default=0)
    fallback = None
    for index, row in enumerate(rows[:_MOST_ROWS_ABOVE]):
        kinds = [kind(cell) for cell in row.cells]
        counts = Counter(kinds[i] for i in numeric if i < len(kinds))
        corner = to_text(row.cells[lead]) if lead < len(kinds) else ""
        if not counts["value"] or counts["text"] > counts["value"] or _is_units(row):
            continue
        is_label = not corner or kinds[lead] == "text"
        if is_label and (lead in numeric or not corner or bare(corner) in _HEADINGS - {"t"}):
            continue  # a heading over numbered runs or over times, or a note
        later = [x for x in rows[index + 1 : index + 40] if _length(x) == _length(sample[0])]
        if _length(row) != _length(sample[0]) and later[:1] and _looks_like_header(later[0]):
            continue  # a small table of notes, above the real one
        if len(_filled(row)) <= 2 and (is_label or len(_filled(row)) == 1):
            fallback = index if fallback is None else fallback  # "Station, 12" or a narrow table
            if any(_looks_like_header(later) for later in rows[index + 1 : index + 40][:-1]):
                continue
        return index
    return fallback if fallback is not None else min(len(rows) - 1, _MOST_ROWS_ABOVE)


def _looks_like_header(row: RawRow) -> bool:
    return not _has_values(row) and sum(kind(cell) == "text" for cell in row.cells) >= 2


def _heading(above: list[RawRow], data: list[RawRow]) -> int | None:
    """Which of the rows above the data names the columns."""
    if not data or _are_notes(above):
        return None
    width = Counter(map(_length, data)).most_common(1)[0][0]
    used = len(_filled(data[0]))
    scores = []
    for index, row in enumerate(above):
        names, is_marked = _filled(row), _has_heading_word(row)
        plain = [name for name in names if name[0] not in "(["]
        fits = len(names) >= used - 1 and width - 1 <= _length(row) and len(names) >= min(used, 2)
        fits |= _length(row) == width == 2 and not to_text(row.cells[0])
        if fits or (is_marked and len(names) > 1 and not _has_values(row)):
            is_distinct = len(set(plain)) == len(plain)
            is_words = any(kind(name) == "text" for name in names[1:] or names)
            is_named = is_marked or not to_text(row.cells[0])
            # Parameters called m and k look like units, until the real units follow.
            are_symbols = max(map(len, names)) == 1 and any(map(_is_units, above[index + 1 :]))
            is_names = are_symbols or not _is_units(row)
            rank = (is_names, is_distinct, is_marked and is_words, is_named, is_words)
            scores.append((fits, *rank, index))
    return max(scores)[-1] if scores else None


def _are_notes(above: list[RawRow]) -> bool:
    """Rows such as "station,id,7" and "station,name,Mill", down to the data."""
    topics = [to_text(row.cells[0]) for row in above]
    if len(topics) < 3 or bare(topics[-1]) in _HEADINGS or len({*map(_length, above)}) > 1:
        return False
    return all(topics) and topics[-1] == topics[-2]


def _commented_heading(comments: Sequence[RawRow], body: list[RawRow]) -> RawRow | None:
    """NumPy and gnuplot write the names as a comment, with at most the units below."""
    above = [row for row in comments if body and row.line < body[0].line and not _is_units(row)]
    for row in above[-1:]:
        plain = [name for name in _filled(row) if name[0] not in "(["]
        is_data = _has_values(row) and not _has_heading_word(row)
        if len(plain) == _length(body[0]) and not is_data:
            return row
    return None


def _is_units(row: RawRow) -> bool:
    texts = [to_text(cell) for cell in row.cells]
    words = [text for text in texts[1:] if text and kind(text) != "value"]
    if not words or kind(texts[0]) == "value":
        return False
    return all(_UNIT.fullmatch(text) and not is_date(text) for text in texts)


def _is_units_row(row: RawRow, following: list[RawRow], data: list[RawRow]) -> bool:
    """Under the header, a row of words is units, unless it starts with a run's name."""
    if _is_units(row):
        return True
    if _has_values(row) or not following or any("|" in text for text in _filled(row)):
        return False
    under_time = any(
        kind(x.cells[0]) == "value" or any(map(is_date, x.cells)) for x in (*following, *data)
    )
    return under_time or key(to_text(row.cells[0])) in ("", "-", "unit", "units")


def _without_footer(place: str, body: list[RawRow], kept: int) -> list[RawRow]:
    end = len(body)
    while end > kept:
        row = body[end - 1]
        texts = _filled(row)
        if end > 1 and key(texts[0]).rstrip(":") in ("total", "totals", "sum", "grandtotal"):
            warn(f"{place} {row.line}: left out the row {texts[0]!r}.")
        elif _has_values(row) or any(kind(text) == "gap" for text in texts):
            break
        elif len(texts) == 1 and " " not in texts[0] and kind(body[0].cells[0]) == "text":
            break  # a run's name with nothing after it
        end -= 1
    return body[:end]


def _names(head: RawRow, first: RawRow, separator: str | None) -> list[str]:
    names: list[str] = []
    for cell in head.cells[: _length(head)]:
        name = unescape(to_text(cell))
        if separator == " " and names and name.startswith(("(", "[")):
            names[-1] += f" {name}"
        else:
            names.append(name)
    if len(names) == _length(first) - 1 and len(head.cells) < len(first.cells):
        if separator == " " and is_date(first.cells[0]) and is_date(first.cells[1]):
            return ["date", "time", *names[1:]]
        if not _has_heading_word(head) and (separator == " " or kind(first.cells[0]) == "text"):
            return ["", *names]  # R leaves out the heading of its row names
    return names + [""] * (min(len(head.cells), _length(first)) - len(names))
