"""What counts as a field, and the parts of one that its fitting looks at."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from .._runs import Runs

_MOST_SEPARATE = 16  # outputs that are each emulated on their own


def is_field(runs: Runs) -> bool:
    return len(runs.output_names) > _MOST_SEPARATE


def some_of(count: int, most: int) -> Int[np.ndarray, " _"]:
    """At most `most` of `count` positions, in order. An even stride could follow a period."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def blocks(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1)))


def coarse(values: np.ndarray) -> np.ndarray:
    """With the digits of float32, which takes half the room in a file, if their range allows."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    return rounded.astype(float) if 1e-25 < abs(rounded).max(initial=0) < np.inf else values
