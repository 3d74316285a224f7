"""Small programs side by side. XLA itself splits only large arrays between a CPU's cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import jax

from .._base import usable_cores

Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a program's working memory


def on_all_cores(
    function: Callable[[Any], Result],
    items: Iterable[Any],
    warm: bool = False,
    stop: Event | None = None,
) -> Iterator[Result]:
    """`map`, in threads. Unless `function` is `warm`, the first item goes alone, to compile it.

    `stop` is set when the caller leaves, as on Ctrl-C, so that a long `function` can end early.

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

    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    try:
        yield from pool.map(call, items)
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)
