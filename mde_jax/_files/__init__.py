"""Tables on disk, as people save them, to arrays and back."""

from ._ensemble import read_runs as read_runs
