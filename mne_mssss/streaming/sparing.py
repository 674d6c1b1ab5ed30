"""Keeping tSSS from removing a source that the user has protected.

A strong or shallow source reaches the residual, and so passes for a nearby artefact.
Its field is then among those of the common waveforms. It is put back as it was measured
there, and not as it was modelled: that would make any source look like the model.
"""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import orthonormal, svd
from .._utils.types import FloatArray

# A source counts as found as the artefacts' fields explain more of its power than this.
_FOUND = (0.3, 0.6)


class Protected(NamedTuple):
    """Sources that tSSS must spare, on the channels that it changes.

    Attributes
    ----------
    fields : array, shape (n_channels, n_sources)
        Orthonormal once they are scaled.
    rows : array, shape (n_sources, n_channels)
        They give the sources' waveforms, free of the interference that the fit knows.
    scale : array, shape (n_channels, 1)
        Puts the channels on one footing. Zero for bad ones.
    """

    fields: FloatArray
    rows: FloatArray
    scale: FloatArray

    def spared(
        self, patterns: FloatArray, waveforms: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the factors of an artefact, less the protected sources within it."""
        used = self.scale[:, 0] > 0
        seen, wanted = ((self.scale * x)[used] for x in (patterns, self.fields))
        mixtures = np.linalg.lstsq(seen, wanted, rcond=None)[0]
        amounts = self.rows[:, used] @ patterns[used]
        u, shares, vt = svd(amounts @ mixtures)
        gains = np.interp(shares, _FOUND, (0, 1)) / np.maximum(shares, _FOUND[0])
        measured, sources = (
            patterns @ mixtures @ vt.T * gains,
            u.T @ amounts @ waveforms,
        )
        # Offsets still go, or they would come back only where a source is found.
        sources -= sources.mean(axis=1, keepdims=True)
        return np.c_[patterns, -measured], np.vstack([waveforms, sources])


def protect(
    fields: FloatArray, scale: FloatArray, spatial_step: FloatArray
) -> Protected:
    """Return protected fields, given the matrix that is still to filter them."""
    scale = scale[:, np.newaxis]
    fields = orthonormal(scale * fields) / np.where(scale > 0, scale, 1.0)
    return Protected(
        fields, np.linalg.pinv(spatial_step @ fields) @ spatial_step, scale
    )
