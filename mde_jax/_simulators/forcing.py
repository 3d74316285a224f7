"""A user's forcing, as one record for each run on the job's clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import (
    MAX_STEPS,
    as_names,
    as_numbers,
    gathered_warnings,
    require_at_most,
    require_finite,
)
from .._files import ForcingRecords, read_forcing_records
from .._runs import (
    ROUNDING,
    Clock,
    Runs,
    average_onto,
    conversions,
    converted,
    even_step,
    places_by_name,
    steps_within,
    unit_in,
)
from .folder import Manifest
from .jobs.job import Labels, digest
from .jobs.series import Forcing
from .parameters import options_in

Edges = Float[np.ndarray, " _"]


class Given(NamedTuple):
    """Forcing as it came, with a record for each run or else one for all."""

    records: list[Forcing]
    is_by_run: bool
    units: tuple[str, ...] = ()


def job_edges(manifest: Manifest) -> Edges | None:
    """The steps of the job's results, if it names any."""
    labels = manifest.labels
    if manifest.times is not None:
        return edges_of(np.array(manifest.times), labels.start)
    return np.array([0.0, labels.step]) + (labels.start or 0.0) if labels.step else None


def on_clock(clock: Clock, like: Runs, times: Edges) -> Edges:
    """Times of `like`. Where only one side has a time zone, both show the same wall time."""
    return clock.convert(times, like.clock, clock.zone or like.clock.zone)


def edges_of(times: Edges, start: float | None) -> Edges:
    """As in `read_runs`, a run begins a step before its first time, unless that is 0."""
    if start is None:
        start = 0.0 if len(times) == 1 or times[0] == 0 else float(2 * times[0] - times[1])
    return np.append(start, times[times > start])


def continued(edges: Edges | None, count: int) -> Edges:
    """The edges of `count` steps that begin with `edges`."""
    if edges is None or len(edges) < 2:
        raise ValueError(
            "The rows of `forcing` have no times. Give `times`, or a table with a column of them."
        )
    if count < len(edges):
        return edges[: count + 1]
    require_at_most(count, MAX_STEPS, "steps of forcing", "Use longer steps.")
    if (step := even_step(edges)) is None:
        raise ValueError(
            f"`forcing` lasts longer than the {len(edges) - 1} steps of `times`, which are uneven "
            "and so cannot be continued. Use even steps."
        )
    return np.append(edges, edges[-1] + step * np.arange(1, count - len(edges) + 2))


def covering(edges: Edges, end: float) -> Edges:
    """`edges`, cut or continued to the last whole step before `end`."""
    step = edges[-1] - edges[-2]
    more = len(steps_within(edges[-1], end, step)) - 1 if end > edges[-1] else 0
    edges = continued(edges, len(edges) - 1 + more)
    return edges[edges <= end + ROUNDING * np.diff(edges).min()]


def is_array(forcing: Any) -> bool:
    """Or a list of arrays: numbers with no times of their own."""
    first = forcing[0] if isinstance(forcing, list | tuple) and len(forcing) else forcing
    if isinstance(forcing, ForcingRecords):
        return False
    is_plain = hasattr(first, "shape") or isinstance(first, list | tuple | int | float)
    return is_plain and not _is_table(first)


def read_given(
    forcing: Any,
    manifest: Manifest,
    run_names: Sequence[str],
    steps: Sequence[Edges | None],
    reading: dict[str, Any],
) -> Given:
    """An array's rows are on the first of `steps` that has as many, or else on the last."""
    if isinstance(forcing, ForcingRecords):
        return _from_records(forcing, manifest)
    names = reading.get("forcing_names")
    names = [names] if isinstance(names, str) else names
    is_list = isinstance(forcing, list | tuple) and len(forcing)
    if is_list and len(forcing) == len(run_names) and all(map(_is_table, forcing)):
        parts = [_from_table(each, manifest, (), names, reading) for each in forcing]
        return Given([part.records[0] for part in parts], True, parts[0].units)
    if not is_array(forcing):
        return _from_table(forcing, manifest, run_names, names, reading)
    width = len(names or manifest.labels.forcing_names)
    arrays, is_by_run = _arrays(forcing, len(run_names), width)
    usable = [edges for edges in steps if edges is not None] or [None]
    longest = max(map(len, arrays))
    edges = next((e for e in usable if e is not None and len(e) == longest + 1), usable[-1])
    records = []
    for name, values in zip(run_names, arrays, strict=False):
        columns = as_names(names, values.shape[1], "forcing_names", "forcing")
        axes = ("row", range(len(values))), ("column", columns)
        require_finite(values, f"forcing of {name}" if is_by_run else "forcing", *axes)
        records.append(Forcing(continued(edges, len(values)), values, columns))
    return Given(records, is_by_run)


@gathered_warnings()
def by_job_names(given: Given, manifest: Manifest) -> list[Forcing]:
    """With the columns that the job or its earlier runs have, in their order and units."""
    labels = manifest.labels
    wanted, records = labels.forcing_names or given.records[0].names, []
    for record in given.records:
        places: Any = places_by_name(wanted, record.names, "forcing", "`forcing`")
        units = given.units or [unit_in(name) for name in record.names]
        seconds = np.diff(record.edges) * (Clock(labels.time_unit).seconds or 0)
        changes = conversions(
            wanted, labels.forcing_units, units, places, "`forcing`", seconds=seconds
        )
        values = converted(record.values, places, changes)
        records.append(record._replace(values=values, names=tuple(wanted)))
    return records


def from_start(forcing: Forcing, manifest: Manifest, start: float) -> Forcing:
    """A run begins where its forcing does, which a job with fixed steps gets on those steps."""
    edges = forcing.edges - forcing.edges[0] + start
    if manifest.labels.step or (own := job_edges(manifest)) is None:
        return forcing._replace(edges=edges)
    if len(onto := covering(own, edges[-1])) < 2:
        raise ValueError("`forcing` is shorter than the first step of `times`. Check its unit.")
    return forcing._replace(edges=onto, values=average_onto(forcing.values, edges, onto))


def at_its_dates(forcing: Forcing, labels: Labels) -> Forcing:
    """For a model that has a calendar. It knows no time zone, so wall times are compared."""
    if labels.calendar is None or not forcing.origin:
        return forcing
    return forcing._replace(is_moved=forcing.origin[:19] != str(labels.time_origin)[:19])


def is_own(own: Forcing | None, forcing: Forcing) -> bool:
    if own is None or own.values.shape[1] != forcing.values.shape[1]:
        return False
    expected = average_onto(own.values, own.edges, forcing.edges)
    return np.allclose(forcing.values, expected, rtol=1e-6, atol=0)


def key_of(forcing: Forcing) -> str:
    """To nine digits, so that it lasts through a text file and a change of the unit of time."""
    numbers = np.append(forcing.edges, forcing.values) + 0.0
    text = f"{forcing.values.shape} {('%.9g ' * len(numbers)) % tuple(numbers.tolist())}"
    return digest(text + str(forcing.origin)[:19] * forcing.is_moved)[:24]


def _is_table(source: Any) -> bool:
    return hasattr(source, "iloc") or hasattr(source, "dims") or isinstance(source, dict)


def _arrays(forcing: Any, count: int, width: int) -> tuple[list[np.ndarray], bool]:
    """`(N, k)` for each of `count` runs or for all. `width` is k, or 0 if that is not known."""
    first: Any = (
        next(iter(forcing), 0.0) if getattr(forcing, "ndim", hasattr(forcing, "__len__")) else 0.0
    )
    is_by_run = np.ndim(first) == 2
    if np.ndim(first) == 1:  # the rows of one forcing, or a series for each run
        is_listed = not hasattr(forcing, "shape")
        is_ragged = is_listed and len({np.size(each) for each in forcing}) > 1
        is_series = len(first) != width if width else is_listed and hasattr(first, "shape")
        is_by_run = is_ragged or (is_series and len(forcing) == count)
    arrays = [as_numbers(each, "forcing") for each in (forcing if is_by_run else [forcing])]
    arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
    is_shaped = all(a.ndim == 2 and a.size and a.shape[1] == arrays[0].shape[1] for a in arrays)
    if not is_shaped or (is_by_run and len(arrays) != count):
        raise ValueError(
            f"`forcing` has {len(arrays)} of shape {arrays[0].shape}; give one array (steps, "
            f"columns) for all runs, or one for each of the {count}, with the same columns."
        )
    return arrays, is_by_run


def _from_table(
    source: Any,
    manifest: Manifest,
    run_names: Sequence[str],
    names: Sequence[str] | None,
    reading: dict[str, Any],
) -> Given:
    found = read_forcing_records(source, run_names, names, options=options_in(reading))
    return _from_records(found, manifest)


def _from_records(found: ForcingRecords, manifest: Manifest) -> Given:
    clock, records = Clock(manifest.labels.time_unit), []
    columns = as_names(found.names, found.records[0].values.shape[1], "forcing", "forcing")
    for edges, values, own in found.records if found.is_by_run else found.records[:1]:
        if own.is_dated and not clock.unit:
            raise ValueError(
                "`forcing` has dates, but the job's times have no unit. Set `time_unit`."
            )
        origin = own.counted_from(edges[0], own.unit).origin if own.is_dated else None
        records.append(Forcing(clock.convert(edges, Clock(own.unit)), values, columns, origin))
    return Given(records, found.is_by_run, tuple(found.units))
