"""The outputs that a user selects, checked and found among the runs'."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from .._runs import Runs, listed, match, replace_runs


def selected_runs(
    runs: Runs, outputs: Any
) -> tuple[Runs, Bool[np.ndarray, " n"], Int[np.ndarray, " selected"]]:
    """The runs of these `outputs` alone; which runs have a value of them; and their columns."""
    is_one = isinstance(outputs, str)
    names = [outputs] if is_one or not np.iterable(outputs) else list(outputs)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"`outputs` is {outputs!r:.80}; give a list of names from {listed(runs.output_names)}."
        )
    if len(set(names)) < len(names):
        twice = [name for name in dict.fromkeys(names) if names.count(name) > 1]
        raise ValueError(f"`outputs` has {listed(twice)} more than once. Name each output once.")
    places = match(names, runs.output_names)
    if absent := [name for name, place in zip(names, places, strict=True) if place is None]:
        raise ValueError(
            f"The emulator has no output {listed(absent)}; choose from {listed(runs.output_names)}."
        )
    columns = np.array(places)
    values = np.atleast_3d(runs.outputs)[..., columns]
    rows = np.asarray(~np.isnan(values).all(axis=(1, 2)))
    changes = {
        "outputs": values[rows, :, 0] if is_one else values[rows],
        "output_names": [runs.output_names[column] for column in columns],
    }
    return replace_runs(runs if rows.all() else runs[rows], **changes), rows, columns
