"""What is known of the fields before any data are seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._utils.types import FloatArray, IntArray
from ...problem.setup import Setup
from .surroundings import SourceSet, cortex, eye_fields, surroundings, volume_currents

# Relative error of lead fields, from calibration and the head model.
MODEL_ERROR = 0.02
# A sphere misses a real head's fields by a fifth to a half, so a tenth in power.
_SHAPE_ERROR = 0.1
# External power that is always assumed, as a share of the brain's for each order, so
# that a far source which the fitted data lacked is still suppressed.
_AMBIENT_FLOOR = 0.1
# That share is of what the head's sensors see, taken as at least this much of what the
# references see: ideal gradiometers would see nothing.
_LEAST_SEEN = 1e-3
# Power of each external order over the one before, for a source twice as far away
# as the sensors.
_FAR_FALLOFF = 0.25


def unit_trace(cov: FloatArray) -> FloatArray:
    """Return a covariance's shape."""
    return cov / np.trace(cov)


@dataclass(frozen=True)
class SourcePrior:
    """Every kind of source, as the good channels see it.

    Attributes
    ----------
    leads : array, shape (n_channels, 3 * n_sources)
        The brain, for 1 A m.
    external : array, shape (n_channels, n_external)
    degrees : array, shape (n_external,)
    """

    setup: Setup
    leads: FloatArray
    external: FloatArray
    degrees: IntArray

    @property
    def positions(self) -> FloatArray:
        """Where the brain's sources are."""
        return self.setup.sources.positions

    @cached_property
    def near(self) -> SourceSet:
        """The sources around the skull."""
        return surroundings(self.setup)

    @cached_property
    def near_cov(self) -> FloatArray:
        """Their covariance, if all are equally strong."""
        return unit_trace(self.near.fields @ self.near.fields.T)

    @cached_property
    def remote_cov(self) -> FloatArray:
        """The same for those far from every sensor, as in the jaw, neck and chest."""
        distances = KDTree(self.setup.coreg.positions).query(self.near.positions)[0]
        fields = self.near.fields[
            :, np.repeat(distances >= np.quantile(distances, 0.7), 3)
        ]
        return unit_trace(fields @ fields.T)

    @cached_property
    def cortex(self) -> SourceSet:
        """The outermost cortex, which the lead fields may miss."""
        return cortex(self.setup)

    @cached_property
    def eyes(self) -> FloatArray:
        """The covariance of the fields of both eyes."""
        fields = eye_fields(self.setup.coreg, self.setup.origins.middle)
        return unit_trace(fields @ fields.T)

    @cached_property
    def brain_cov(self) -> FloatArray:
        """The covariance of a brain that is equally active everywhere."""
        roots = self.leads, volume_currents(self.setup).fields, self.cortex.fields
        inside, currents, crowns = (unit_trace(x @ x.T) for x in roots)
        return inside + _SHAPE_ERROR * (currents + 2 * crowns) / 3

    @cached_property
    def orders(self) -> tuple[IntArray, list[FloatArray]]:
        """The external orders, and the harmonics of each at unit power."""
        degrees = np.unique(self.degrees)
        roots = [self.external[:, self.degrees == degree] for degree in degrees]
        return degrees, [root / np.linalg.norm(root) for root in roots]

    @cached_property
    def ambient_floors(self) -> FloatArray:
        """The least power of each of those orders, over the brain's."""
        sensors, (degrees, roots) = self.setup.sensors, self.orders
        seen = [np.sum(x[~sensors.is_reference[sensors.good]] ** 2) for x in roots]
        return _AMBIENT_FLOOR**degrees / np.maximum(seen, _LEAST_SEEN)

    @cached_property
    def far_cov(self) -> FloatArray:
        """The covariance of a far source; zero without external harmonics."""
        n = len(self.leads)
        pairs = zip(*self.orders, strict=True)
        return sum((_FAR_FALLOFF**k * x @ x.T for k, x in pairs), np.zeros((n, n)))
