"""Fields: emulators that share their work among many outputs, and the `selection` of a few.

Under one forcing or none, a `mixture` of kernels gives every value. Under any forcing, a `read_out`
gives them from a few `pilots`, which are emulated as usual.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
