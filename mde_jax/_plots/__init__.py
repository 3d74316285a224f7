"""Figures. They are made without pyplot, so they need no screen and change no global state."""

from ._figure import column_of as column_of
