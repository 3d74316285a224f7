"""The outputs of a field that have gauges."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from .._emulator import Emulator
from .._fields import is_field
from .placing import Placed


def gauged_columns(emulator: Emulator, events: Sequence[Placed]) -> Int[np.ndarray, " _"] | None:
    """Those of a field that some event measures. None if nothing is gained by leaving any out."""
    is_gauged = np.any([event.known.any(axis=0) for event in events], axis=0)
    return np.flatnonzero(is_gauged) if is_field(emulator.runs) and not is_gauged.all() else None


def at_gauges(
    emulator: Emulator, events: Sequence[Placed], columns: np.ndarray
) -> tuple[Emulator, list[Placed]]:
    def narrowed(event: Placed) -> Placed:
        arrays = ("values", "begins", "rows", "table_rows")
        parts = {name: getattr(event, name)[..., columns] for name in arrays}
        return event._replace(measured_as=tuple(event.measured_as[k] for k in columns), **parts)

    names = [emulator.runs.output_names[column] for column in columns]
    return emulator.select(names), [narrowed(event) for event in events]
