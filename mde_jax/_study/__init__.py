"""Work from files to files: each of the `steps` as its command does it, and a study as their chain.

A `study` follows its `plan`, reads its `records`, and takes one of two `routes` to the verdict
(`concluding`). Its `cache` knows which steps are finished. `draft` writes a first plan.

The names in the stub load on first use, so that a command imports only what it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
