"""Make the process on the networks' residuals as certain as its folds were.

Each fold's process is fitted to one network's residuals, and the final one to the ensemble's, whose
variance can be many times theirs. The intervals are calibrated on the folds, so the two must agree.
"""

import equinox as eqx
import jax
import numpy as np

from .._algebra import quick_jit
from .._interface import DesignInputs, unit_params
from .._statistics import RunSeries
from .distilling import points_like
from .output_gp import OutputGP
from .transformed import TransformedGP

_SURER = 0.55  # times a power of the number of runs: 0.73 at 16, and 0.83 at 64
_POINTS = 64

_each_std = quick_jit(jax.vmap(TransformedGP.std, (None, 0)))


def with_matched_variance(processes: OutputGP, inputs: DesignInputs, std: RunSeries) -> OutputGP:
    """With that process's standard deviation at most a little below the held-out `std`."""
    [place] = [k for k, member in enumerate(processes.members) if member.on_residuals]
    member = processes.members[place]
    own = np.asarray(_each_std(member, unit_params(inputs, points_like(inputs, _POINTS))))
    wanted = min(_SURER * len(std) ** 0.1, 1) * std.mean(axis=(0, 1))
    share = min(np.mean(wanted / (own.mean(axis=(0, 1)) + 1e-300)), 1)
    [term] = member.terms
    scales = jax.device_put(np.asarray(term.scales) * share**2)
    return eqx.tree_at(lambda each: each.members[place].terms[0].scales, processes, scales)
