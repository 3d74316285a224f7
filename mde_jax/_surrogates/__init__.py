"""Fast `surrogates` of a function of the parameters, and `distilling` them.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
