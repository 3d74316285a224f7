"""Checks, limits, messages, cores and atomic writes, for every other layer. None loads JAX."""

from .atomic import atomic_path, atomic_write
from .checks import (
    as_bounds,
    as_names,
    as_numbers,
    half_width,
    import_extra,
    require_count,
    require_finite,
)
from .cores import usable_cores
from .limits import (
    MAX_COVARIANCE_SIDE,
    MAX_PARAMETERS,
    MAX_STACKED_STATES,
    MAX_STEPS,
    MAX_VALUES,
    MAX_WORKING_BYTES,
    check_ensemble_size,
    require_at_most,
)
from .messages import Progress, gathered_warnings, progress_bar, warn
from .paths import path_from
from .settings import Settings, is_inner
from .text import marked_encoding
from .threads import one_blas_thread
