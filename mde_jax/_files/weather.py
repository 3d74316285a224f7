"""A long record of forcing, with its gaps left in for whoever cuts periods from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import as_names, gathered_warnings
from .._runs import is_depth, onto_steps
from .options import Options
from .records import ForcingRecord, ForcingRecords, own_record_clock, selected
from .time_series.forcing import intervals
from .time_series.gathering import gather, in_units, select, units_of, without_asides
from .time_series.grids import union


@gathered_warnings()
def read_weather(
    source: Any, names: Sequence[str] | None, units: Sequence[str], options: Options
) -> tuple[ForcingRecords, list[bool]]:
    """The record, with NaN in its gaps, and for each column whether it is dry beyond its rows.

    If the source has one column, it stands for each of `names`.
    """
    series, _ = gather(source, "forcing", None, 0, options)
    if names and len(names) > 1 and len(without_asides(series)) == 1:
        found, groups = names, select(series, None, "forcing")[1] * len(names)
    else:
        found, groups = selected(series, names)
    groups = in_units(groups, units)
    clock = own_record_clock(groups[0][0], options)
    parts = [intervals(group[0], clock) for group in groups]
    edges = union([part.edges for part in parts])
    columns = []
    for [item], part in zip(groups, parts, strict=True):
        are_depths = [is_depth(item.name, item.unit)]
        means = onto_steps(part.values[:, None], part.edges, edges, are_depths)[:, 0]
        if part.is_dry_outside:
            means[(edges[1:] <= part.edges[0]) | (edges[:-1] >= part.edges[-1])] = 0
        columns.append(means)
    values = np.stack(columns, axis=1)
    known = np.flatnonzero(~np.isnan(values).any(axis=1))
    if not len(known):
        raise ValueError(
            f"The series of {series[0].source} have no time in common. Check their times."
        )
    record = ForcingRecord(edges[known[0] : known[-1] + 2], values[known[0] : known[-1] + 1], clock)
    found = as_names(found, len(groups), "forcing_names", "forcing")
    records = ForcingRecords(found, tuple(units_of(groups)), False, [record])
    return records, [part.is_dry_outside for part in parts]


def forcing_columns(files: Sequence[str], options: Options) -> list[str]:
    """The headings of a record of forcing."""
    if not files:
        return []
    series, _ = gather(files if files[1:] else files[0], "forcing", None, 0, options)
    return [str(item.name) for item in without_asides(series)]
