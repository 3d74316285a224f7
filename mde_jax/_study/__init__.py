"""Work from files to files: each step as its command does it, and a study as the chain of all.

The steps are `designing`, `running`, `fitting` and `calibrating`. Forcing is cut by `weather` and
`picking`, and meets the measurements in `periods` and `observing`. A `study` follows its `plan`,
and its `ledger` knows which steps are finished. `draft` writes a first plan.

The names in the stub load on first use, so that a command imports only what it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
