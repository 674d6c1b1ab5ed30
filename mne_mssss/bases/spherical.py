"""The basis of SSS (McPherson 2025, §2.3.1)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.types import FloatArray
from ..fields.patterns import Patterns
from ..fields.spherical import spherical_basis
from ..fitting.options import ExpansionOptions
from ..fitting.origins import Origins
from ..fitting.setup import Setup
from .protocol import Basis, InternalSpace


@dataclass(frozen=True)
class Spherical(Basis):
    """Vector spherical harmonics about one origin."""

    description = "vector spherical harmonics"
    uses_brain = False
    in_mne = True

    def build(self, setup: Setup, order: int, external: FloatArray) -> InternalSpace:
        """Return every harmonic up to the order; regularisation comes later."""
        origin, axes = setup.origins.single, setup.origins.axes
        fields = partial(spherical_basis, origin=origin, order=order, axes=axes)
        return InternalSpace(Patterns(fields), origin[np.newaxis], order)

    def keeps_orders(self, options: ExpansionOptions) -> bool:
        """Harmonics are dropped whole."""
        return True

    def centre(self, origins: Origins) -> FloatArray:
        """Both expansions share the origin."""
        return origins.single

    def outside(self, setup: Setup, centre: FloatArray, order: int) -> FloatArray:
        """Return the external harmonics."""
        return spherical_basis(
            setup.coreg.coils, centre, order, False, setup.origins.axes
        )
