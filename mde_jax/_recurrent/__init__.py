"""Recurrent networks that learn a mechanism from the runs, for any forcing.

`recurrent` is the emulator: an ensemble of `conserving`, `feedback` or `leaky` networks, with a
`residual_process`. `fitting` makes it, by `training` the networks and by `residual_fitting`.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
