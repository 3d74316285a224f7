"""A differentiable emulator of slow dynamic simulators.

The public names are listed in `__init__.pyi`. Each loads on first use, so that a prediction does
not wait for pandas, Optax or SciPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"
