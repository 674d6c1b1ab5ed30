"""The brain covariance from which the default filter takes its output subspace.

The default keeps components far under the noise, whose shapes no recording measures.
Left to the data, they follow the sampling error of the strong patterns, so two fits of
one visit pass different sensor noise. They also follow the sensors' calibration errors,
which a forward model lacks, so fitted dipoles come out too small. The geometry
therefore sets the subspace, and the data add only what it would lose.
"""

import numpy as np

from ..._utils.linalg import whitener
from ..._utils.types import FloatArray
from .learning import BrainModel, LearnedModel
from .wiener import Choice, find_components

# The share of the brain's power that is taken to be spread evenly over the sources.
EVEN_SHARE = 0.5
# A strong pattern is added as the power that would be lost of it rises between these
# multiples of the sensor noise that one component brings into the output.
LOSS_RANGE = (1.0, 4.0)


def stable_brain(
    learned: LearnedModel, leads: FloatArray, choose: Choice
) -> BrainModel:
    """Return an almost even brain, and the strong patterns that it would lose."""
    powers, seen = learned.amplitudes**2, np.sum(leads**2, axis=0)
    even = np.average(powers, weights=seen)
    amplitudes = np.sqrt((1 - EVEN_SHARE) * powers + EVEN_SHARE * even)
    components = find_components(leads * amplitudes, whitener(learned.disturbance)[1])
    kept = slice(choose(components).rank)
    patterns = components.brain @ components.weights[:, kept]
    matrix = patterns / np.sqrt(components.ratios[kept]) @ components.rows[kept]
    noise = np.sum(matrix**2 * learned.noise) / patterns.shape[1]
    lost = learned.strong - matrix @ learned.strong
    losses, mixtures = np.linalg.eigh(lost.T @ lost / noise)
    weights = np.interp(losses, LOSS_RANGE, (0, 1))
    return BrainModel(amplitudes, (learned.strong @ mixtures * weights)[:, weights > 0])
