"""Example models."""

from . import logspm

__all__ = ["logspm"]
