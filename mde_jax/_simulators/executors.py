"""Whatever the user gave to run on, as a `concurrent.futures` executor."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil

from .._base import import_extra


def check_executor(executor: Any, workers: int | None) -> None:
    if workers is not None and (type(workers) is not int or workers < 1):
        raise ValueError(f"`workers` is {workers!r}; give a whole number, 1 or more.")
    if executor is None:
        return
    if workers is not None:
        raise ValueError("Give `workers` or `executor`, not both: an executor has its own workers.")
    if not (isinstance(executor, str) or hasattr(executor, "submit")):
        raise ValueError(
            f"`executor` is {executor!r}; give a concurrent.futures executor, a Dask client or "
            "a Dask scheduler's address."
        )


@contextmanager
def open_executor(executor: Any, workers: int | None) -> Iterator[Executor]:
    """Closes only what it opened."""
    with ExitStack() as stack:
        if executor is None:
            # Threads are enough: each only waits for its run's process.
            executor = stack.enter_context(ThreadPoolExecutor(workers or _cores()))
        if isinstance(executor, str):
            client = import_extra("distributed", "dask").Client
            executor = stack.enter_context(client(executor, set_as_default=False))
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        yield executor


def _cores() -> int:
    process = psutil.Process()
    allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return len(allowed) if allowed else psutil.cpu_count() or 1
