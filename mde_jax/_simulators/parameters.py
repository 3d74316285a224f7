"""Parameter sets on their way from the user's table to a job: names, order and levels."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import as_names, as_numbers, check_ensemble_size, require_finite
from .._files import (
    Options,
    Parameters,
    bounds_table,
    levels_in,
    load_table,
    read_labelled_params,
    texts_in,
)
from .._runs import Runs, Space, as_params, level_of, listed, match, require_levels, without_text
from .folder import Manifest
from .jobs.job import Job, Values

Names = Sequence[str] | None
Levels = Mapping[str, Sequence[str]]


class Table(NamedTuple):
    values: Float[np.ndarray, "n d"]  # in the manifest's order
    run_names: Names


def as_levels(levels: Levels) -> dict[str, list[str]]:
    if not isinstance(levels, Mapping) or not all(
        not isinstance(texts, str) and len(texts) for texts in levels.values()
    ):
        raise ValueError(f"`levels` is {levels!r}; give some for each name: {{'soil': ['clay']}}.")
    return {
        name: list(as_names(texts, len(texts), f"levels of {name}", ""))
        for name, texts in levels.items()
    }


def declared_levels(own: Levels, job: Job, reading: Mapping[str, Any]) -> dict[str, list[str]]:
    """The campaign's own, then those among the keywords for `read_runs`."""
    levels, given = as_levels(own), as_levels(reading.get("levels") or {})
    if reading.get("bounds") is not None:
        given |= levels_in(bounds_table(reading["bounds"], options_in(reading)))
    for name, texts in given.items():
        is_used = job.needs is None or match([name], job.needs) != [None]
        if is_used and match([name], list(levels)) == [None]:
            levels[name] = list(texts)
    return levels


def with_texts(params: Any, like: Runs) -> np.ndarray:
    """Sets in the order of `like`, whose levels may stand in another order than a campaign's."""
    values = as_numbers(as_params(like.param_names, like.levels, params), "params")
    if values.ndim != 2 or values.shape[1] != len(like.param_names):
        raise ValueError(f"`params` has shape {values.shape}; give (runs, {len(like.levels)}).")
    require_levels(values, like.param_names, like.levels)
    return np.array([list(Space.of(like).named(row).values()) for row in values], object)


def options_in(reading: Mapping[str, Any]) -> Options:
    """Those keywords of `read_runs` that say how to read a file."""
    given = {each.name: reading.get(each.name) for each in fields(Options)}
    return Options(**{key: value for key, value in given.items() if value is not None})


def read_table(
    params: Any,
    job: Job,
    manifest: Manifest,
    usual: Names,
    given: Names,
    reading: Mapping[str, Any],
    declared: Sequence[str] = (),
) -> Table:
    """Names the manifest's columns if it has none yet.

    A plain array has the columns `given`, or else `usual`, the campaign's or the job's.
    The categories that are `declared` take no further level.
    """
    usual = usual or manifest.param_names or (job.needs if job.is_ordered else None)
    rows, columns, values = _read(params, job, manifest, declared, given or usual, reading)
    columns = columns or _array_columns(given or usual, job, values.shape[1])
    positions(job.parameters(columns), columns, "The job")
    manifest.param_names = manifest.param_names or list(usual or columns)
    check_ensemble_size(len(values), 1, parameters=len(columns))
    labels = as_names(rows, len(values), "run_names", "row ")
    require_finite(values, "params", ("run", labels), ("parameter", columns))
    values = values[:, positions(manifest.param_names, columns, "This campaign")]
    levels = level_columns(manifest)
    require_levels(values, manifest.param_names, [levels.get(i, ()) for i in range(len(columns))])
    return Table(values, rows)


def level_columns(manifest: Manifest) -> dict[int, list[str]]:
    places = match(list(manifest.levels), manifest.param_names)
    for name, place in zip(manifest.levels, places, strict=True):
        if place is None:
            raise ValueError(
                f"`levels` names {name!r}, but the parameters are {listed(manifest.param_names)}."
            )
    return dict(zip(places, manifest.levels.values(), strict=True))  # pyright: ignore


def values_for(job: Job, manifest: Manifest, row: Sequence[float]) -> Values:
    """By the job's own names."""
    names, levels = job.parameters(manifest.param_names), level_columns(manifest)
    return {
        name: levels[place][int(row[place])] if place in levels else row[place]
        for name, place in zip(
            names, positions(names, manifest.param_names, "The job"), strict=True
        )
    }


def positions(wanted: Sequence[str], given: Sequence[str], owner: str) -> list[int]:
    """Where each wanted parameter is among the given, none of which may be left over."""
    places = match(wanted, given)
    if absent := [name for name, place in zip(wanted, places, strict=True) if place is None]:
        raise ValueError(
            f"{owner} needs the parameter {listed(absent)}, but the table has {listed(given)}. "
            "Add the column, or mend the name."
        )
    if unused := [name for place, name in enumerate(given) if place not in places]:
        raise ValueError(
            f"{owner} does not use {listed(unused)}, which would have no effect. "
            "Drop the column, or use it in the job."
        )
    return [place for place in places if place is not None]


def _read(
    params: Any,
    job: Job,
    manifest: Manifest,
    declared: Sequence[str],
    names: Names,
    reading: Mapping[str, Any],
) -> tuple[Names, Names, np.ndarray]:
    """The names of rows and of columns where the table has them, and the values."""
    if isinstance(params, Parameters):
        return params.run_names, params.param_names, params.values
    is_labelled = hasattr(params, "iloc") or hasattr(params, "dims")
    if is_labelled or not (hasattr(params, "shape") or isinstance(params, list | tuple)):
        table = load_table(params, "params", options_in(reading))
        needs = job.needs or ()
        free = [x for x, at in zip(needs, match(needs, declared), strict=True) if at is None]
        _learn_levels(manifest, texts_in(table, free))
        return read_labelled_params(table, None, table.options, manifest.levels)
    if names:
        known = list(manifest.levels.values())
        levels = [() if at is None else known[at] for at in match(names, list(manifest.levels))]
        params = without_text(params, names, levels)
    values = as_numbers(params, "params")
    if values.ndim != 2 or not values.size:
        raise ValueError(f"`params` has shape {values.shape}; give (runs, parameters).")
    return None, None, values


def _learn_levels(manifest: Manifest, found: dict[str, list[str]]) -> None:
    """A job that asks for a text column by name gets its texts, whatever they are."""
    for (name, texts), place in zip(
        found.items(), match(list(found), list(manifest.levels)), strict=True
    ):
        if place is not None or not manifest.params:  # else it holds numbers so far
            name = name if place is None else list(manifest.levels)[place]
            known = list(manifest.levels.get(name, ()))
            for text in texts:
                known += [text] * (level_of(text, known) is None)
            manifest.levels = manifest.levels | {name: known}


def _array_columns(names: Names, job: Job, count: int) -> Sequence[str]:
    if not names and job.needs is not None:
        raise ValueError(
            "The parameters have no names, but the job needs them. Give a table with a "
            "header, or `param_names`."
        )
    if names and len(names) != count:
        raise ValueError(f"`params` has {count} columns; give one each for {', '.join(names)}.")
    return as_names(names or None, count, "param_names", "param")
