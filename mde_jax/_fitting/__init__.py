"""From runs to an emulator.

`fit` cleans the runs (`screening`), has `assembly` fit and blend the emulators that suit them,
and adds the outputs' `limits`. `refitting` adds a few runs without doing all of that again.
"""

from .._uncertainty import fit_correlation
from .condition import condition
from .fit import fit
from .refitting import refit
