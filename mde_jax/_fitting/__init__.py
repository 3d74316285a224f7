"""From runs to an emulator.

`fit` tunes a given prior (likelihood) or learns one (learning), fits candidates (groups, kernels,
time_shifts), weighs them (selection) and sizes the error bars (intervals).
"""

from .condition import condition
from .fit import fit
from .intervals import fit_correlation
from .refitting import refit
from .tabulating import best_table
