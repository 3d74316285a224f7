"""Small matrices and linear recursions in JAX, at full precision on every device."""

from . import entries
from .compiling import AsTraced, fingerprint, quick_jit
from .cores import on_all_cores
from .entries import Entries, as_entries
from .exponential import TAYLOR_REACH, doubled, exponentials
from .kernels import rational_quadratic, warp
from .products import einsum, matmul, safe_sqrt, small_matmul, weighted_sum
from .recurrence import (
    any_in_batch,
    earlier,
    in_chunks,
    on_accelerator,
    solve_affine,
    solve_diagonal,
    solve_entries,
    solve_matrix,
    solve_stores,
    solve_tangents,
)
