"""Running simulators: campaigns and their jobs.

Child processes import from here, so `Campaign`, listed in the stub, loads on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
