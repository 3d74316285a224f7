"""Running simulators: campaigns and their jobs.

A `campaign` enters parameter sets and forcing in its `folder` (`register`, `forcing`). The
`runner` hands each run to a worker (`attempt`), which starts it under a `supervisor`, and
`results` makes `Runs` of what they leave. A `job` is a program, a function, a SWMM model or an FMU.

Child processes import from here, so the names in the stub load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
