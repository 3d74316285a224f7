"""Predictive uncertainty that is calibrated by cross-validation.

It has one form under the `design_forcing` and another under `new_forcing`, each with its fitting
beside it.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
