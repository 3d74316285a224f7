"""What a worker tells the process of one run."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .description import Variable


class Order(NamedTuple):
    """What a child process needs for one run.

    Attributes:
        edges: on the FMU's clock. Row `i` of `rows` holds from `edges[i]` to `edges[i + 1]`.
        seconds: when to read the outputs, on the FMU's clock. The first is the start.
        times: the same moments on the job's clock.
    """

    path: Path
    interface: str
    values: list[tuple[Variable, float | str]]
    inputs: list[Variable]
    edges: Float[np.ndarray, " _"]
    rows: Float[np.ndarray, "T k"]
    outputs: dict[str, Variable]
    seconds: Float[np.ndarray, " N"]
    times: Float[np.ndarray, " N"]
    longest_step: float | None
    tolerance: float | None
