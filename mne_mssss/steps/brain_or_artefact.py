"""Telling a brief artefact from a burst of the brain's, by their field patterns.

Patterns are whitened by the recording's typical covariance. Under either hypothesis a
pattern is Gaussian with the covariance s K + c I: K is the shape of that kind's fields,
s its likeliest size, and c the share of the typical data that chance mixes in.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import whitened, whitener
from .._utils.types import FloatArray, IntArray

# Limits of the evidence that a pattern comes from outside the brain.
SURELY_BRAIN, LIKELY_BRAIN, SURELY_OUTSIDE = -1.4, -0.2, 0.3
# A slow waveform that lasts a second or two has about ten independent samples.
CHANCE = 0.1
_MOST_BURSTS = 12
# On a sparse array, some mixture of a moving magnet's patterns looks like the brain's.
# Those are far stronger than a spike, so each factor e in power needs more evidence,
# up to a limit that a seizure still passes.
_SIZE_PENALTY, _USUAL_POWER, _SIZE_RANGE = 0.15, 3.0, 5.0
_MOST_MIXED = 4.0  # times the power that chance is expected to mix in


class _Family(NamedTuple):
    """The variances of one kind's fields along some axes, a row for each size."""

    variances: FloatArray
    axes: FloatArray

    def costs(self, along: FloatArray, chance: float) -> FloatArray:
        """Return the negative log-likelihood per channel, by size and pattern."""
        total = self.variances + chance
        return (1 / total) @ along**2 / len(along) + self.volumes(chance)[:, np.newaxis]

    def volumes(self, chance: float) -> FloatArray:
        return np.log(self.variances + chance).mean(axis=1)

    def forms(self, along: FloatArray, chance: float, sizes: IntArray) -> FloatArray:
        """Return the cost of a mixture at some sizes, less their volumes."""
        return (along.T / (self.variances[sizes] + chance)[:, np.newaxis]) @ along


class Typical:
    """A recording's typical covariance, and the shapes of brain and outside sources.

    Parameters
    ----------
    cov : array, shape (n_channels, n_channels)
    shapes : array, shape (2, n_channels, n_channels)
        The covariances of fields from the brain and from outside it. The first is
        at the largest size that the brain reaches.
    """

    def __init__(self, cov: FloatArray, shapes: FloatArray) -> None:
        self.shapes = shapes
        # The loading stands in for the noise that projected data lack.
        self.root, self.whiten = whitener(cov + 1e-9 * np.diag(np.diag(cov)))

    @cached_property
    def _families(self) -> list[_Family]:
        found = []
        for is_brain, shape in zip((True, False), self.shapes, strict=True):
            values, axes = np.linalg.eigh(whitened(shape.astype(float), self.whiten))
            sizes = (
                np.logspace(-10, 0, 31)
                if is_brain
                else np.logspace(-4, 12, 49) / values.mean()
            )
            found.append(_Family(np.outer(sizes, np.maximum(values, 0)), axes))
        return found

    def outside_evidence(
        self, patterns: FloatArray, chance: float = CHANCE
    ) -> FloatArray:
        """Return the evidence that whitened patterns are from outside the brain.

        It is their negative log-likelihood per channel as brain, less that as outside.
        A single sample holds the typical data in full, so its ``chance`` is one.
        """
        if not patterns.size:
            return np.zeros(0)
        brain, outside = (
            x.costs(x.axes.T @ patterns, chance).min(axis=0) for x in self._families
        )
        return np.asarray(brain - outside)

    def split(
        self,
        patterns: FloatArray,
        chance: float = CHANCE,
        penalty: FloatArray | float = 0.0,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the orthonormal mixtures of patterns that are brain, and the others.

        A burst that occurs during an artefact is mixed into all its principal
        components, so it must be searched for. ``penalty`` counts against the brain:
        one for all mixtures, or a quadratic form.
        """
        rest, n_found = np.eye(patterns.shape[1]), 0
        if not patterns.size:
            return rest, rest
        brain, outside = self._families
        inner, outer = (x.axes.T @ patterns for x in self._families)
        # Each size of the brain's competes with the outside one of the same volume.
        sizes = np.arange(0, len(brain.variances), 2)
        gaps = brain.volumes(chance)[sizes, np.newaxis] - outside.volumes(chance)
        forms = brain.forms(inner, chance, sizes)
        forms -= outside.forms(outer, chance, np.abs(gaps).argmin(axis=1))
        penalties = penalty * rest if np.ndim(penalty) == 0 else np.asarray(penalty)
        forms += len(patterns) * penalties
        while n_found < min(len(rest), _MOST_BURSTS):
            left = rest[:, n_found:]
            turns = np.linalg.eigh(left.T @ forms @ left)[1]
            mixtures = left @ turns[:, :, 0].T
            evidence = brain.costs(inner @ mixtures, chance).min(axis=0)
            evidence -= outside.costs(outer @ mixtures, chance).min(axis=0)
            powers = np.sum((inner @ mixtures) ** 2, axis=0)
            evidence += _SIZE_PENALTY * np.log1p(powers / _USUAL_POWER).clip(
                0, _SIZE_RANGE
            )
            evidence += np.sum(mixtures * (penalties @ mixtures), axis=0)
            if evidence.min() > LIKELY_BRAIN:
                break
            rest[:, n_found:] = left @ turns[evidence.argmin()]
            n_found += 1
        return rest[:, :n_found], rest[:, n_found:]

    def expected_outside(
        self, patterns: FloatArray, chance: float, bursts: FloatArray
    ) -> FloatArray:
        """Return the posterior mean of outside patterns, without what chance added.

        It added some of the typical data, and ``bursts`` at about their given size.
        """
        outside = self._families[1]
        along, mixed = outside.axes.T @ patterns, outside.axes.T @ bursts
        clean = along
        for _ in range(2):  # the size is judged again without the bursts
            own = outside.variances[outside.costs(clean, chance).argmin(axis=0)]
            weighted = mixed.T / (own + chance)[:, np.newaxis]
            gram = weighted @ mixed + np.eye(mixed.shape[1])
            shares = np.linalg.solve(gram, weighted @ along.T[..., np.newaxis])
            clean = along - mixed @ shares[..., 0].T
        # Where the shape would blame more on chance than chance can do, it is wrong.
        mixing = np.sum(shares[..., 0] ** 2, axis=1) / max(mixed.shape[1], 1)
        clean = along - (along - clean) / np.maximum(mixing / _MOST_MIXED, 1)
        return outside.axes @ (clean * (own / (own + chance)).T)
