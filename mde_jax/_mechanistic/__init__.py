"""The paper's emulator, conditioned through a given prior.

A prior is surveyed (`planning`) and its steps are integrated (`discretise`). The Kalman `filter`
conditions it on the design, which gives a query's mean (`step`) and `variance`. `mechanistic` is
the emulator, and `fitting` and `tuning` make it.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
