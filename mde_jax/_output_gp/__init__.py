"""Gaussian processes on the outputs, for runs that share their forcing or have none.

`output_gp` is the emulator: a sum of `transformed` processes, each a mean of `grouped` ones.
`fitting` makes it, by `tuning` the kernels and `conditioning` them on the runs.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
