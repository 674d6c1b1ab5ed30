"""Foster's inverse in coordinates where brain and disturbance are uncorrelated.

Each component there has a signal-to-disturbance ratio λ, and gets a gain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.linalg import eigh_descending, svd
from ..._utils.types import FloatArray
from ...problem.contrasts import Contrasts, typical_share

# With a typed shrinkage, components keep half their size or are dropped. That costs
# about 0.1 dB, and spares tools that whiten the data but not the forward model, such
# as mne.fit_dipole, from taking a shrunken component for a precise zero.
MIN_GAIN = 0.5
# The signal-to-disturbance ratio from which that gain errs less than none.
BREAK_EVEN = MIN_GAIN / (2 - MIN_GAIN)
# Even at unit gain, a component 20 dB under its disturbance is not worth keeping.
MIN_RATIO = 0.01
# The default keeps this much of the information for detecting a source, and for
# telling it from its neighbour. The rest lies in many components of almost pure noise.
_INFORMATION_KEPT = (0.98, 0.95)
# Whatever its information, a component within 15 dB of its disturbance shapes the
# brain's fields, and a plain forward model would miss it.
_SHAPING_RATIO = 0.03
# Blinks follow the task, so averaging does not lower them as it lowers noise. Taken at
# three times their size they fall to under a tenth, for a little more noise.
_BLINK_WEIGHT = 9.0

Gains = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Components:
    """The mixtures of brain patterns that are uncorrelated in the disturbance too.

    Attributes
    ----------
    brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance.
    weights : array, shape (n_patterns, n_components)
        The mixtures: orthonormal columns, the best seen first.
    rows : array, shape (n_components, n_channels)
        They give each component's waveform, with a disturbance of unit variance.
    ratios : array, shape (n_components,)
        λ.
    spectrum : array, shape (n_channels,)
        All singular values of the whitened brain.
    """

    brain: FloatArray
    weights: FloatArray
    rows: FloatArray
    ratios: FloatArray
    spectrum: FloatArray

    def count_above(self, ratio: float) -> int:
        """Return how many have a larger λ, but at least one."""
        return max(1, int(np.sum(self.ratios > ratio)))


class Passing(NamedTuple):
    """How the components pass.

    Attributes
    ----------
    rank : int
        The first this many are kept.
    gains, side_gains : callable
        From λ to the gain, in the main band, and below or above it.
    blink_weight : float
        The main band is solved as if the eyes had this many times their power.
    """

    rank: int
    gains: Gains
    side_gains: Gains
    blink_weight: float = 1.0


Choice = Callable[[Components], Passing]


def find_components(brain: FloatArray, whiten: FloatArray) -> Components:
    """Return the components, given a matrix that whitens the disturbance."""
    white = whiten @ brain
    ratios, vectors = eigh_descending(white @ white.T)
    own = slice(max(1, int(np.sum(ratios > 1e-13 * ratios[0]))))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    weights = white.T @ vectors[:, own] / spectrum[own]
    return Components(brain, weights, vectors[:, own].T @ whiten, ratios[own], spectrum)


def shrunken_gains(ratios: FloatArray, shrinkage: float) -> FloatArray:
    """Return λ / (λ + μ), which errs least at μ = 1, but no less than one half."""
    # The floor fades out below break-even, where a moved head can put a component.
    fade = ratios / np.maximum(ratios, BREAK_EVEN * shrinkage)
    return np.maximum(ratios / (ratios + shrinkage), MIN_GAIN * fade)


def unit_gains(ratios: FloatArray, least: float) -> FloatArray:
    """Return one, except under a ratio that no kept component has at rest."""
    return np.minimum(ratios / least, 1.0)


def least_whole(components: Components, rank: int) -> float:
    """Return a λ that is well under those of the first components."""
    return float(min(components.ratios[rank - 1], 1) / 2)


def choose_shrunken(components: Components, shrinkage: float) -> Passing:
    """Keep the components that lower the error of single trials."""
    rank = components.count_above(max(BREAK_EVEN * shrinkage, MIN_RATIO))
    gains = partial(shrunken_gains, shrinkage=shrinkage)
    return Passing(rank, gains, gains)


def choose_informative(components: Components, contrasts: Contrasts) -> Passing:
    """Keep the fewest components that hold the information, at unit gain.

    The data have the variance 1 + λ along a row r, so a contrast g has
    d′² = Σ (r · g)² / (1 + λ).
    """
    rank = components.count_above(_SHAPING_RATIO)
    for fields, wanted in zip(contrasts, _INFORMATION_KEPT, strict=True):
        each = (components.rows @ fields) ** 2 / (1 + components.ratios[:, np.newaxis])
        kept = np.cumsum(each, axis=0)
        rank = max(rank, 1 + int(np.argmax(typical_share(kept, kept[-1]) >= wanted)))
    least = least_whole(components, rank)
    gains, side_gains = (
        partial(unit_gains, least=x) for x in (least / _BLINK_WEIGHT, least)
    )
    return Passing(rank, gains, side_gains, _BLINK_WEIGHT)


def wiener_inverse(brain: FloatArray, whiten: FloatArray, gains: Gains) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S)⁻¹ Sᵀ Q⁻¹ for moments of unit variance, times the gains."""
    u, s, vt = svd(whiten @ brain)
    return (vt.T * (gains(s**2) / s)) @ u.T @ whiten
