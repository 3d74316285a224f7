"""An emulator as a program that needs only JAX."""

import jax
from jaxtyping import Array

from .._base import require_count
from .emulator import Emulator
from .query import require_any_length, require_forcing


def export(
    emulator: Emulator, *, forcing: bool = False, steps: int | None = None
) -> jax.export.Exported:
    """Turn the mean into a program for CPU and CUDA that needs only JAX.

    Store it with `.serialize(vjp_order=1)`, which keeps the gradient. It checks shapes, but not
    values.

    Args:
        emulator: from `fit`, `condition` or `load`.
        forcing: also take a forcing `(N, k)`, which all rows share.
        steps: that forcing's rows, if not as many as the runs'.

    Returns:
        A `jax.export.Exported` from `(batch, d)` to `(batch, N[, p])`, for any size of batch.

    Example:
        >>> mde.export(emulator).call(runs.params[:3]).shape
        (3, 30)
    """
    if not isinstance(emulator, Emulator) or not isinstance(forcing, bool):
        raise TypeError("Call export(emulator), or export(emulator, forcing=True).")
    runs, predictor = emulator.runs, emulator._predictor
    shapes: list = [(*jax.export.symbolic_shape("batch"), len(runs.param_names))]
    if forcing:
        require_forcing(runs)
        steps = len(runs.times) if steps is None else steps
        require_count(steps, "steps")
        if steps != len(runs.times):
            require_any_length(runs, predictor)
        shapes.append((steps, len(runs.forcing_names)))
    elif predictor.inputs.by_run or steps is not None:
        cause = "The design's forcing differs by run" if steps is None else "`steps` is given"
        raise ValueError(f"{cause}, so pass `forcing=True`.")

    def batch(params: Array, *given: Array) -> Array:
        return jax.vmap(lambda row: emulator(row, *given))(params)

    specs = [jax.ShapeDtypeStruct(shape, predictor.inputs.steps.dtype) for shape in shapes]
    # Step by step, which needs no batch size: the form that is parallel in time does.
    with jax.default_device("cpu"):
        return jax.export.export(jax.jit(batch), platforms=["cpu", "cuda"])(*specs)
