"""One BLAS thread for the many small factorisations of conditioning."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin against XLA's, which doubles the time even on an idle machine."""
    import scipy.linalg  # noqa: F401  (JAX uses SciPy's LAPACK, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield
