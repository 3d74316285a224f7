"""Blends of the three emulators, and the model selection that weighs them.

`blend` and `added_runs` emulate. `selection` chooses among cross-validated `candidates`.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
