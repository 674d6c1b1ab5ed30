"""The terms of a field that is made far from the sensors, in T, T/m and so on."""

from functools import cache

import numpy as np

from .._utils.types import FloatArray
from .coils import Coils, vector_coils
from .harmonics import spherical_basis
from .patterns import harmonic_azimuths, harmonic_degrees, n_harmonics

# For each harmonic of orders 1 and 2, the field component that names it and the
# direction of its derivative. The last leaves dBz/dz as it is.
_NAMED = {
    "By": (1, None),
    "Bz": (2, None),
    "Bx": (0, None),
    "dBx/dy": (0, 1),
    "dBy/dz": (1, 2),
    "dBz/dz": (2, 2),
    "dBx/dz": (0, 2),
    "(dBx/dx-dBy/dy)/2": (0, 0),
}
BASIC_TERMS = list(_NAMED)
_MAX_VALUES = 250_000_000  # of the terms at all probes: 2 GB


def term_names(order: int) -> list[str]:
    """Return the names of the terms up to an order."""
    count = n_harmonics(order)
    pairs = zip(harmonic_degrees(count), harmonic_azimuths(count), strict=True)
    higher = [f"l={degree},m={m}" for degree, m in pairs][len(_NAMED) :]
    return (BASIC_TERMS + higher)[:count]


@cache
def _sizes(order: int) -> FloatArray:
    probes = vector_coils(np.eye(3))
    fields = spherical_basis(probes, np.zeros(3), order, internal=False).reshape(
        3, 3, -1
    )
    degrees = harmonic_degrees(n_harmonics(order))
    # The rms field of each harmonic on the unit sphere.
    sizes = 4e-7 * np.pi * np.sqrt(degrees * (2 * degrees + 1) / (4 * np.pi))
    for index, (component, direction) in enumerate(list(_NAMED.values())[: len(sizes)]):
        sizes[index] = fields[direction or 0, component, index]
    return sizes


def term_fields(probes: Coils, centre: FloatArray, order: int) -> FloatArray:
    """Return what the probes read of each term at 1 T, 1 T/m, 1 T/m² and so on."""
    if len(probes.points) * n_harmonics(order) > _MAX_VALUES:
        raise ValueError(
            f"{len(probes.points) // 3} points are too many for terms of order "
            f"{order}: the limit is {_MAX_VALUES // (3 * n_harmonics(order))}. Use a "
            "coarser grid."
        )
    return spherical_basis(probes, centre, order, internal=False) / _sizes(order)
