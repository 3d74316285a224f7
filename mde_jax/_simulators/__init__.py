"""Running simulators: campaigns and their jobs.

A `campaign` enters parameter sets and forcing in its `folder` (`register`, `forcing`), has them run
by its `workers`, and makes `Runs` of the `results`. A simulator is one of the general `jobs`, or
has a folder of its own: `swmm`, `fmu` or `pest`.

Child processes import from here, so the names in the stub load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
