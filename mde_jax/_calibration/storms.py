"""Which steps of the forcing belong to which storm."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import MAX_PARAMETERS, as_numbers, require_at_most
from .._runs import Runs
from .error_model import ErrorModel


class Storms(eqx.Module):
    """`labels` counts storms from 1, and is 0 wherever the forcing stays as it is."""

    windows: Float[np.ndarray, "storms 2"]
    labels: Int[np.ndarray, "N k"]

    def applied(self, forcing: Array, multipliers: Float[Array, " storms"]) -> Float[Array, "N k"]:
        return forcing * jnp.concatenate([jnp.ones(1), multipliers])[self.labels]


def find_storms(runs: Runs, forcing: np.ndarray | None, errors: ErrorModel) -> Storms:
    if forcing is None:
        raise ValueError("`storms` multiply the forcing, but the runs have none. Leave it out.")
    name = runs.forcing_names[0] if errors.rain is None else errors.rain
    if name not in runs.forcing_names:
        raise ValueError(f"`rain` is {name!r}; give one of {list(runs.forcing_names)}.")
    column, windows = runs.forcing_names.index(name), as_numbers(errors.storms, "storms")
    wet = forcing[:, column] != 0
    begins, ends = np.append(runs.start, runs.times[:-1]), runs.times
    if not wet.any():
        raise ValueError(f"{name!r} is zero throughout, so there is no storm. Set `rain`.")
    if windows.ndim == 0 and windows > 0 and not isinstance(errors.storms, bool):
        parted = begins[wet][1:] - ends[wet][:-1] >= windows * (1 - 1e-9)
        edges = begins[wet][np.append(True, parted)], ends[wet][np.append(parted, True)]
        windows = np.stack(edges, axis=1)
    if windows.ndim != 2 or windows.shape[1] != 2 or not (windows[:, 0] < windows[:, 1]).all():
        raise ValueError(
            f"`storms` is {errors.storms!r}; give the dry time that separates storms, or a "
            "(begin, end) pair of times for each."
        )
    require_at_most(len(windows), MAX_PARAMETERS, "storms", "Separate them by a longer dry time.")
    labels, middles = np.zeros(forcing.shape, int), (begins + ends) / 2
    for label, (begin, end) in enumerate(windows, 1):
        steps = (middles > begin) & (middles <= end)
        if labels[steps].any() or not wet[steps].any():
            fault = "overlaps another" if labels[steps].any() else f"has no {name!r}"
            raise ValueError(f"The storm from {begin:g} to {end:g} {fault}. Change `storms`.")
        labels[steps, column] = label
    return Storms(windows, labels)
