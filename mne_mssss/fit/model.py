"""The least-squares model that every solver starts from, and all else it is given."""

from dataclasses import dataclass

from .._utils.arguments import arg
from .._utils.types import IntArray
from ..spatial.inverses import least_squares
from ..spatial.model import SpatialModel
from .bases import InternalSpace
from .external import ExternalSpace
from .geometry import Geometry
from .measurements import Measurements

_PEAK_FRACTION = {"in": 0.98, "in_argmax": 1.0}


@dataclass(frozen=True)
class Problem:
    """What a solver is given.

    Attributes
    ----------
    model : SpatialModel
        Both bases, solved by least squares.
    harmonics : array of int
        Which columns of the internal basis regularisation has kept in it.
    """

    geometry: Geometry
    model: SpatialModel
    harmonics: IntArray
    internal: InternalSpace
    external: ExternalSpace
    measurements: Measurements


def check_size(count: int, geometry: Geometry) -> None:
    """Refuse a basis of more patterns than there are good channels."""
    if count > (n := geometry.sensors.good.sum()):
        raise ValueError(
            f"The basis has {count} components, more than the {n} good channels. Lower "
            f"or leave out {arg('int_order')}, {arg('ext_order')} and "
            f"{arg('threshold')}, or use {arg('method', 'iterative')}."
        )


def least_squares_model(
    geometry: Geometry, internal: InternalSpace, external: ExternalSpace
) -> SpatialModel:
    """Return both bases with the pseudo-inverse, regularised as was asked."""
    sensors, given = geometry.sensors, geometry.expansion
    recon = internal.basis(geometry.destination_coils)
    count, reselect = recon.shape[1] + external.patterns.shape[1], None
    if geometry.defaults.bad_condition == "error":
        check_size(count, geometry)
    if internal.order is not None and given.regularize and count <= sensors.good.sum():
        reselect = _PEAK_FRACTION[given.regularize]
    reaction = given.bad_condition or geometry.defaults.bad_condition
    parts = sensors, internal.basis, external.patterns, recon
    return SpatialModel(*parts, least_squares, reselect, reaction)
