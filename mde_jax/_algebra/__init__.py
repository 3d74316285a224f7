"""Small matrices and linear recursions in JAX, at full precision on every device."""

from . import entries
from .compiling import AsTraced, fingerprint, quick_jit
from .cores import on_all_cores
from .entries import Entries, as_entries
from .exponential import TAYLOR_REACH, doubled, exponentials
from .products import einsum, matmul, safe_sqrt, small_matmul, weighted_sum
from .recurrence import (
    any_in_batch,
    earlier,
    in_stretches,
    on_accelerator,
    solve_affine,
    solve_diagonal,
    solve_entries,
    solve_matrix,
    solve_stores,
)
