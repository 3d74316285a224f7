"""Rows of categories hold no number, and would pass for headings or notes."""

from collections.abc import Sequence

from ..._runs import bare
from .cells import Cell, kind, to_text
from .headings import LOWER_WORDS, PARAMETER_WORDS, RUN_WORDS

_MOST_ROWS_ABOVE = 50


def levels_column(cells: Sequence[Cell]) -> int | None:
    """Where the heading of a table of bounds has its column of levels."""
    words = [bare(to_text(cell)) for cell in cells]
    is_heading = "levels" in words and (PARAMETER_WORDS | LOWER_WORDS) & set(words)
    return words.index("levels") if is_heading else None


def text_rows(rows: Sequence[Sequence[Cell]]) -> tuple[int, int] | None:
    """The heading's row and the last row of categories, in a table that has such rows."""

    def is_words(cells: Sequence[Cell], width: int) -> bool:
        return len(cells) == width > 1 and all(kind(cell) == "text" for cell in cells)

    for heading, cells in enumerate(rows[:_MOST_ROWS_ABOVE]):
        if len(cells) < 2 or kind(cells[1]) == "value":
            continue
        below, corner, last = range(heading + 1, len(rows)), bare(to_text(cells[0])), []
        if (column := levels_column(cells)) is not None:
            last = [i for i in below if "text" in map(kind, rows[i][column : column + 1])]
        elif corner in RUN_WORDS and all(is_words(rows[i], len(cells)) for i in below):
            last = list(below)  # every parameter is a category
        elif corner in PARAMETER_WORDS - {"name", "names"}:  # a row for each parameter
            labels = [bare(to_text(x)) for x in (*cells, *(rows[i][0] for i in below))]
            if not LOWER_WORDS & set(labels):
                last = [i for i in below if is_words(rows[i], len(cells))]
                last = [i for i in last if not bare(to_text(rows[i][0])).startswith("unit")]
        if last:
            return heading, last[-1]
    return None
