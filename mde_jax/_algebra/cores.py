"""Small programs side by side. XLA itself splits only large arrays between a CPU's cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a program's working memory


def on_all_cores(
    function: Callable[[Any], Result], items: Iterable[Any], warm: bool = False
) -> Iterator[Result]:
    """`map`, in threads. Unless `function` is `warm`, the first item goes alone, to compile it.

    No two threads may run a program that factorises a batch of matrices: each then holds one of
    XLA's workers while it waits for the others, and the process hangs.
    """
    items = list(items)
    if not warm:
        yield from map(function, items[:1])
        items = items[1:]
    # These settings belong to a thread.
    is_wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(item: Any) -> Result:
        with jax.enable_x64(is_wide), jax.default_device(device):
            return function(item)

    allowed = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
    pool = ThreadPoolExecutor(min(len(allowed), _MOST_THREADS))
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)
