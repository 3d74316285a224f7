"""An emulator to a file and back: the archive, and the schema of what is in it."""

from .archive import load, save
