"""Extended Maxwell filtering for MNE-Python."""

import sys
from importlib import import_module
from types import ModuleType

import lazy_loader

__version__ = "0.3.0"

# Names load on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _MovedModule(ModuleType):
    """Keeps working a basis or a solver that was written for the manual of 0.3."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(_MOVED[self.__name__], __name__), name)


_MOVED = {
    f"{__name__}._registry": ".registry",
    f"{__name__}.bases.protocol": ".fit.bases",
    f"{__name__}.fields.dipoles": ".forward.dipoles",
    f"{__name__}.fields.patterns": ".forward.patterns",
    f"{__name__}.problem.model": ".fit.model",
    f"{__name__}.solvers.protocol": ".fit.solvers",
}
sys.modules.update({name: _MovedModule(name) for name in _MOVED})
