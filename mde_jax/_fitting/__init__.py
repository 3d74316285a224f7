"""From runs to an emulator.

`fit` cleans the runs (`screening`), has `assembly` fit and blend the emulators that suit them,
and adds the outputs' `limits`. `refitting` adds a few runs without doing all of that again.
Many outputs go by way of `fields` and `field_refitting`.
"""

from .._uncertainty import fit_correlation
from .condition import condition
from .field_refitting import refit
from .fit import fit
