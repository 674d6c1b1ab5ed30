"""Extended Maxwell filtering for MNE-Python."""

import lazy_loader

__version__ = "0.5.0"

# Names load on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
