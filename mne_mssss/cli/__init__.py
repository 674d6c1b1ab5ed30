"""The ``mne-mssss`` command."""

from .parser import main

__all__ = ["main"]
