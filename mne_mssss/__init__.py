"""Extended Maxwell filtering for MNE-Python."""

import lazy_loader

from ._version import __version__ as __version__

# Names load on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
