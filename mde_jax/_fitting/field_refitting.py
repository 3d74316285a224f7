"""More runs for a field or for a selection of outputs. Other emulators go on to `refitting`."""

import dataclasses

import numpy as np

from .._base import one_blas_thread
from .._emulator import Emulator, HeldOut, in_float64, run_batch
from .._fields import KernelMixture, Selection, reconditioned
from .._interface import part_of, with_part
from .._runs import Runs
from . import refitting
from .fit import FEWEST_TRUSTED, fit
from .limits import checked_limits, fit_limits
from .screening import owners, stable

_MOST_GROWTH = 1.5  # of the runs, for a refit that keeps the kernels


@in_float64
@one_blas_thread()
def refit(emulator: Emulator, runs: Runs) -> Emulator:
    """An emulator made as `emulator` was, from its runs and then some more."""
    predictor, old = emulator._predictor, emulator.runs
    is_selection = isinstance(predictor.method, Selection)
    if not (is_selection or part_of(predictor.method, KernelMixture)):
        return refitting.refit(emulator, runs)
    if emulator.prior is not None:
        raise ValueError(
            "The emulator's prior gives outputs that `select` has left out, so it cannot be fitted "
            "to these alone. Do this with the whole emulator, and select afterwards."
        )
    limits = None
    if predictor.limits is not None:
        ends = np.array([predictor.limits.lower, predictor.limits.upper]).T
        limits = dict(zip(runs.output_names, ends, strict=True))
    runs = stable(runs, [name for name in old.run_names if name in runs.run_names])
    if is_selection or not _are_a_few_more(runs, old):
        return fit(runs, limits=limits, keep=True, quick=emulator._quick, progress=False)

    # The old emulator has not seen the new runs, so its errors there are held-out ones.
    before, seen = emulator._held_out, run_batch(old, predictor, runs.params[len(old) :], std=True)
    assert before is not None
    pairs = zip((before.mean, before.std), seen, strict=True)
    held_out = HeldOut(*(np.concatenate([a, np.atleast_3d(b)]) for a, b in pairs))
    given = predictor.inputs, runs.params, np.atleast_3d(runs.outputs)
    method = with_part(predictor.method, KernelMixture, lambda x: reconditioned(x, *given))
    limits = fit_limits(runs, checked_limits(runs, limits, False))
    predictor = dataclasses.replace(predictor, method=method, limits=limits)
    return Emulator(runs, predictor, held_out, emulator._choices, emulator._quick)


def _are_a_few_more(runs: Runs, old: Runs) -> bool:
    return (
        FEWEST_TRUSTED <= len(old) < len(runs) <= _MOST_GROWTH * len(old)
        and owners(runs).max() + 1 == len(runs)
        and np.array_equal(runs.forcing, old.forcing)  # pyright: ignore[reportArgumentType]
        and np.array_equal(runs.params[: len(old)], old.params)
        and np.array_equal(runs.outputs[: len(old)], old.outputs, equal_nan=True)
    )
