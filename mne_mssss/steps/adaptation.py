"""Adapting a fitted filter to interference that is unlike the fit's.

A covariance is whitened by that of the fit. Patterns that are new in it, or gone from
it, and are not the brain's, give the filter that it would have had. That passes the
same patterns, so the subspace, the rank and the forward model stay as they are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.linalg import gram, orthonormal, svd, unit_columns, whitened, whitener
from .._utils.types import FloatArray, IntArray
from ..spatial.matrix import FilterMatrix
from .brain_or_artefact import SURELY_OUTSIDE, Typical
from .episodes import Blocks

# A pattern comes to count as its change goes between these factors beyond chance.
_CHANGE = (1.5, 3.0)
# The filter's patterns lack a few percent of a field from the brain, and about half of
# a change in the sensors' gains. Between these shares a pattern comes to be
# interference.
_LACKING = (0.15, 0.3)
# The brain counts for this many times its power, which keeps its gain near one.
_BRAIN_WEIGHT = 30.0


@dataclass(frozen=True)
class Adaptation:
    """A filter, the ``rows`` of its good channels that are read, and their past."""

    matrix: FilterMatrix
    rows: IntArray
    typical: Typical

    @cached_property
    def _kept(self) -> FloatArray:
        return orthonormal(self.typical.whiten @ self.matrix.kept_fields[self.rows])

    @cached_property
    def _without_brain(self) -> tuple[FloatArray, FloatArray]:
        """What whitens interference plus noise, and the kept patterns after it.

        The typical covariance will not do: it hides most of any strong brain source.
        """
        matrix, external = self.matrix, self.matrix.removed_fields[self.rows]
        noise = 1 / np.sum(self.typical.whiten**2, axis=0)
        whiten = whitener(gram(external) + np.diag(noise))[1]
        return whiten, orthonormal(whiten @ matrix.kept_fields[self.rows])

    def _is_outside(self, white: FloatArray, chance: float) -> FloatArray:
        """Return from 0 to 1 how surely each whitened pattern is not the brain's."""
        whiten, kept = self._without_brain
        seen = kept.T @ unit_columns(whiten @ (self.typical.root @ white))
        return np.maximum(
            np.interp(1 - np.sum(seen**2, axis=0), _LACKING, (0, 1)),
            np.interp(
                self.typical.outside_evidence(white, chance),
                (0, SURELY_OUTSIDE),
                (0, 1),
            ),
        )

    def correction(
        self, cov: FloatArray, count: int
    ) -> tuple[FloatArray, FloatArray] | None:
        """Return patterns, and rows for their waveforms, that the data are to lose."""
        ratios, axes = np.linalg.eigh(whitened(cov, self.typical.whiten))
        # The fit's own covariance has a sampling error too, of an excerpt.
        reach = np.sqrt(len(cov) / count) + np.sqrt(1 / Blocks.LEAST_SAMPLES)
        new = np.interp(ratios / (1 + reach) ** 2, _CHANGE, (0, 1))
        gone = np.interp((1 - min(reach, 1)) ** 2 / ratios.clip(1e-6), _CHANGE, (0, 1))
        if not (new.any() or gone.any()):
            return None
        excess = axes[:, new > 0] * np.sqrt((new * (ratios - 1))[new > 0])
        bursts, others = (excess @ x for x in self.typical.split(excess, 1 / count))
        u, sizes, _ = svd(others)
        excess = np.c_[bursts, u * sizes]
        outside = self._is_outside(excess, 1 / count)
        # What is gone needs no test: the brain's was never removed.
        patterns = np.c_[excess, axes[:, gone > 0]]
        powers = np.r_[outside, (gone * (ratios.clip(0.01) - 1))[gone > 0]]
        brain = gram(np.c_[self._kept, excess * np.sqrt(1 - outside)])
        local = (
            np.eye(len(cov)) + (patterns * powers) @ patterns.T + _BRAIN_WEIGHT * brain
        )
        used = patterns[:, powers != 0]
        rows = np.linalg.solve(local, used).T @ self.typical.whiten
        return self.typical.root @ (used * powers[powers != 0]), rows
