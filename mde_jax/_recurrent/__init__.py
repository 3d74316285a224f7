"""Recurrent networks that learn a mechanism from the runs, for any forcing.

`recurrent` is the emulator: an ensemble of `conserving`, `state_space`, `feedback` or `leaky`
networks, with `dead_time`s and a `residual_process`. `fitting` makes it. It picks the `families`,
whose `training` goes by `descent` and then by `gauss_newton`, and ends with `distilling`.

The names in the stub load on first use, so that a prediction waits for no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
