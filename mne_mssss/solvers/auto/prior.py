"""What is known of the fields before any data are seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.types import FloatArray, IntArray
from ...fitting.setup import Setup
from .constants import FAR_FALLOFF, SHAPE_ERROR
from .surroundings import SourceSet, surroundings, volume_currents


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
    def conductor(self) -> SourceSet:
        """The volume currents that the lead fields may have got wrong."""
        return volume_currents(self.setup)

    @cached_property
    def brain_cov(self) -> FloatArray:
        """The covariance of a brain that is equally active everywhere."""
        fields = self.conductor.fields
        return unit_trace(self.leads @ self.leads.T) + SHAPE_ERROR * unit_trace(
            fields @ fields.T
        )

    @cached_property
    def orders(self) -> tuple[IntArray, list[FloatArray]]:
        """The external orders, and the harmonics of each at unit power."""
        degrees = np.unique(self.degrees)
        roots = [self.external[:, self.degrees == degree] for degree in degrees]
        return degrees, [root / np.linalg.norm(root) for root in roots]

    @cached_property
    def far_cov(self) -> FloatArray:
        """The covariance of a far source; zero without external harmonics."""
        n = len(self.leads)
        pairs = zip(*self.orders, strict=True)
        return sum((FAR_FALLOFF**k * x @ x.T for k, x in pairs), np.zeros((n, n)))
