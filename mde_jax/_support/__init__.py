"""Where in the parameters an emulator has runs to go by.

The `support` is the design's box, less what linear `rules` of its runs leave out, and less the
region where `failures` show that the simulator does not run.
"""

from .support import SUPPORTED, Support
