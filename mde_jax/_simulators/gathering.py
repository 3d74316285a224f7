"""A campaign's results as `Runs` or as an array, on the clock and with the names asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import MAX_VALUES, require_at_most, warn
from .._files import read_runs
from .._runs import (
    Clock,
    Runs,
    average_onto,
    calendar_names,
    conversions,
    converted,
    level_positions,
    match_all,
    places_by_name,
    replace_runs,
    run_lengths,
    with_calendar,
)
from .folder import Folder, Manifest
from .forcing import Edges, covering, on_clock
from .job_file import as_times
from .jobs.job import Job
from .jobs.series import Forcing
from .parameters import level_columns
from .results import Results


def require_room(
    folder: Folder, manifest: Manifest, job: Job, indices: list[int], reading: dict[str, Any]
) -> None:
    """Refuse before any run is made what would be too large to return, as far as that is known."""
    labels, names = manifest.labels, reading.get("output_names")
    steps, keys = len(manifest.times or ()), {manifest.forcings[index] for index in indices}
    if labels.step and not steps:
        own = Clock(labels.time_unit).convert(job.own_length() or 0, Clock("s"))
        lengths = (np.ptp(folder.forcing(key).edges) if key else own for key in keys)
        steps = int(max(lengths) / labels.step)
    if reading.get("times") is None and reading.get("start") is None:
        count = job.output_count if names is None else np.size(names)
        mend = "Take fewer outputs, or fewer steps by `times`."
        size = len(set(indices)) * steps * count
        require_at_most(size, MAX_VALUES, "values (runs x steps of the longest x outputs)", mend)


def as_runs(
    results: Results, indices: list[int], own: Forcing | None, reading: dict[str, Any]
) -> Runs:
    """By way of `read_runs`, so that its keywords mean here what they mean there."""
    good = [index for index in dict.fromkeys(indices) if index in results.good]
    if not good:
        raise results.nothing_good(indices)
    results.warn_of_failures(indices, "they are left out")
    results.warn_of_early_ends(indices)
    reading = {key: value for key, value in reading.items() if value is not None}
    manifest, labels, names = results.manifest, results.manifest.labels, results.good[good[0]].names
    forcings = [results.forcing.get(index, own) for index in good]
    ours, start = _beginning(results, good)
    clock = Clock(reading.get("time_unit", ours.unit), ours.origin)
    times, run_names = results.times(good), [manifest.run_names[index] for index in good]
    cells = np.array([manifest.params[index] for index in good], object)
    for column, texts in level_columns(manifest).items():  # `bounds` may have another order
        cells[:, column] = [texts[int(place)] for place in cells[:, column]]
    reading["levels"] = manifest.levels | reading.get("levels", {})
    params = {
        "params": cells if manifest.levels else cells.astype(float),
        "run_names": run_names,
        "param_names": manifest.param_names,
    }
    outputs = {
        "outputs": results.outputs(good, times),
        "times": clock.convert(times, ours),
        "run_names": run_names,
        "output_names": names,
    }
    start = start if start is None else float(clock.convert(start, ours))
    usual = {
        "time_unit": clock.unit,
        "start": clock.origin if clock.is_dated and not start else start,
    }
    if set(labels.ranges) == set(manifest.param_names):
        sides = np.array([labels.ranges[name] for name in manifest.param_names])
        usual["bounds"] = {"bounds": sides, "param_names": manifest.param_names}
    picked = reading.pop("forcing_names", None) if "forcing" not in reading else None
    runs = read_runs(params, outputs, **(usual | reading))
    origins = {origin[:19] for origin in (clock.origin, runs.time_origin) if origin}
    if "start" in reading and len(origins) > 1:
        warn(f"The job's time 0 is {clock.origin}, but `start` dates it {runs.time_origin}.")
    units = dict(zip(names, results.units(), strict=True))
    changes: dict[str, Any] = {
        "time_origin": runs.time_origin or (clock.origin if clock.is_dated else None),
        "output_units": [units.get(name, "") for name in runs.output_names],
    }
    if runs.coordinates is None:
        places = labels.coordinates
        changes["coordinates"] = {x: places[x] for x in runs.output_names if x in places}
    if failed := [index for index in dict.fromkeys(indices) if index in results.failed]:
        changes["failed_params"] = _as_params(runs, manifest, failed)
    if "forcing" not in reading and any(forcings):
        edges = Clock(ours.unit).convert(np.append(runs.start, runs.times), Clock(clock.unit))
        changes |= _forcing_on(results, edges, forcings, good, picked)
    return replace_runs(runs, **changes)


def _as_params(runs: Runs, manifest: Manifest, indices: list[int]) -> Float[np.ndarray, "m d"]:
    """The sets of these runs, with the columns and the levels of `runs`."""
    values, levels = (
        np.array([manifest.params[index] for index in indices]),
        level_columns(manifest),
    )
    places = match_all(runs.param_names, manifest.param_names, "parameter", "The campaign")
    columns = [
        level_positions(np.take(levels[k], values[:, k].astype(int)), texts, name)
        if texts and k in levels
        else values[:, k]
        for k, name, texts in zip(places, runs.param_names, runs.levels, strict=True)
    ]
    return np.stack(columns, axis=1)


def asked_times(manifest: Manifest, like: Runs | None, times: Any) -> Edges | None:
    """As numbers on the clock of `like`, or else on the job's."""
    labels = manifest.labels
    clock = Clock(labels.time_unit, labels.time_origin) if like is None else like.clock
    return None if times is None else np.array(as_times(clock.place(times)))


def simulated(
    folder: Folder,
    manifest: Manifest,
    indices: list[int],
    times: Edges | None,
    like: Runs | None,
    names: Sequence[str] | None,
    count: int,
) -> Float[np.ndarray, "q N *p"]:
    """`count` is the job's number of outputs, in case no run shows it."""
    results = Results(folder, manifest, -np.inf if times is None or like is not None else times[-1])
    if like is not None:
        times, names = _times_like(results, indices, times, like), names or like.output_names
        results = Results(folder, manifest, times[-1])
    elif times is None:
        if manifest.times is None and not results.good.keys() & set(indices):
            raise results.nothing_good(indices)
        times = results.times(indices)
    results.warn_of_failures(indices, "NaN stands for them")
    results.warn_of_early_ends(indices)
    outputs = results.outputs(indices, times, len(names) if names else count)
    if names and results.example:
        units = like.output_units if like is not None and names == like.output_names else None
        places: Any = places_by_name(names, results.example.names, "output", "The job")
        changes = conversions(names, units, results.units(), places, "The job")
        outputs = converted(outputs, places, changes)
    is_flat = outputs.shape[2] == 1 and not (like is not None and like.outputs.shape[2:] == (1,))
    return outputs[..., 0] if is_flat else outputs


def _times_like(results: Results, indices: list[int], times: Edges | None, like: Runs) -> Edges:
    """On the job's clock. Under a forcing of its own, a run begins when `like` does."""
    ours, theirs = Clock(results.clock.unit), Clock(like.time_unit)
    if forced := [results.forcing[index] for index in indices if index in results.forcing]:
        start, end = forced[0].edges[0], max(each.edges[-1] for each in forced)
        if times is None:
            length = float(theirs.convert(end - start, ours))
            times = covering(np.append(like.start, like.times), like.start + length)[1:]
        return start + ours.convert(times - like.start, theirs)
    wanted = on_clock(results.clock, like, like.times if times is None else times)
    own = {index: one for index, one in results.good.items() if index not in results.forcing}
    if one := max(own.values(), key=lambda one: one.times[-1], default=None):
        # Runs that end at a cut-off tell nothing of the job's period.
        may_be_cut = own.keys() <= results.short.keys() or run_lengths(like).min() < len(like.times)
        if (one.stops_before(wanted[-1]) and not may_be_cut) or wanted[-1] < one.times[0]:
            first, last, begin, end = map(
                results.clock.show, [*one.times[[0, -1]], *wanted[[0, -1]]]
            )
            raise ValueError(
                f"The job's results last from {first} to {last}, but the emulator's from {begin} "
                f"to {end}. Give the job that made its runs."
            )
    return wanted


def _beginning(results: Results, good: list[int]) -> tuple[Clock, float | None]:
    """The clock, and the time at which the runs begin."""
    forced = [results.forcing[index] for index in good if index in results.forcing]
    if not forced:
        return results.clock, results.manifest.labels.start
    start, clock = float(forced[0].edges[0]), results.clock
    origins = {(results.forcing[i].origin if i in results.forcing else None) for i in good}
    if origins == {None}:
        return clock, start
    dated = Clock(clock.unit, origins.pop() if len(origins) == 1 else None)
    return dated.counted_from(-start, clock.unit) if dated.is_dated else dated, start


def _forcing_on(
    results: Results,
    edges: np.ndarray,
    forcings: list[Forcing | None],
    good: list[int],
    picked: Any,
) -> dict[str, Any]:
    if None in forcings:
        name = results.manifest.run_names[good[forcings.index(None)]]
        warn(f"The runs come without forcing, since some, such as {name!r}, were given none.")
        return {}
    distinct = {id(each): each for each in forcings if each}
    names, means = next(iter(distinct.values())).names, {}
    for key, each in distinct.items():
        # The first and the last row stand for whatever lies beyond them.
        reach = np.concatenate(
            [[min(each.edges[0], edges[0])], each.edges[1:-1], [max(each.edges[-1], edges[-1])]]
        )
        means[key] = average_onto(each.values, reach, edges)
    values = (
        np.stack([means[id(each)] for each in forcings]) if len(means) > 1 else means.popitem()[1]
    )
    picked = [picked] if isinstance(picked, str) else picked or names
    columns = np.array(places_by_name(picked, names, "forcing", "The campaign"))
    units = np.array(results.manifest.labels.forcing_units or [""] * len(names))
    values, units, labels = values[..., columns], units[columns].tolist(), results.manifest.labels
    if len(distinct) > 1 and any(each.is_moved for each in distinct.values()):
        clocks = calendar_names(labels.calendar or ())
        picked, units = [*picked, *clocks], [*units, *[""] * len(clocks)]
        starts = [
            each.origin if each and each.is_moved else labels.time_origin for each in forcings
        ]
        pairs = zip(values, (Clock(labels.time_unit, start) for start in starts), strict=True)
        values = np.stack([with_calendar(picked, rows, edges, clock) for rows, clock in pairs])
    return {"forcing": values, "forcing_names": picked, "forcing_units": units}
