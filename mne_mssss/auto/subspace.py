"""The field patterns that the default filter's output consists of.

They follow from the helmet and the head alone. Outputs that lay in different subspaces
would be told apart by any method that inverts a covariance, and would have another rank
once joined. So the patterns are chosen for a nominal recording, on every channel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mne.io.constants import FIFF

from .._utils.linalg import eigh_descending, gram, product, whitener
from .._utils.types import FloatArray
from ..data.bands import BRAIN_BAND
from ..fit.diagnostics import Contrasts, dipole_contrasts, typical_share
from ..fit.geometry import Geometry
from ..forward.harmonics import spherical_basis
from ..forward.patterns import MODEL_ERROR, Patterns
from ..forward.sensors import is_squid
from .prior import eye_fields, remote_fields, unit_trace

# Noise densities in T/√Hz. A planar gradiometer has the first over its baseline in m.
_SQUID_NOISE, _OPM_NOISE, _BASELINE = 3e-15, 15e-15, 0.01
# The rms moment of all ongoing activity together, in A m, and the depth in metres
# over which that of a source falls by a factor e: most cortex lies near the skull.
_ONGOING_MOMENT, _CORTEX_DEPTH = 5e-8, 0.03
# Interference over the brain's signal, in power.
_UNIFORM, _GRADIENTS, _BODY, _EYES = 10.0, 1.0, 10.0, 1.0
# The output holds this much of the information for detecting a source, and for telling
# it from its neighbour. The rest lies in many components of almost pure noise.
_INFORMATION_KEPT = (0.98, 0.95)
# Whatever its information, a component with λ over −15 dB shapes the brain's
# fields, and an uncorrected forward model would miss it.
_SHAPING_RATIO = 0.03


class Components(NamedTuple):
    """The mixtures of brain patterns that interference plus noise leaves uncorrelated.

    Attributes
    ----------
    weights : array, shape (n_patterns, n_components)
        The mixtures: orthonormal columns, the best seen first.
    rows : array, shape (n_components, n_channels)
        They give each component's waveform, with unit interference plus noise.
    ratios : array, shape (n_components,)
        λ: the power of each one's brain signal, over that of all else.
    spectrum : array, shape (n_channels,)
        All singular values of the whitened brain.
    """

    weights: FloatArray
    rows: FloatArray
    ratios: FloatArray
    spectrum: FloatArray

    def count_above(self, ratio: float) -> int:
        """Return how many have a larger λ, but at least one."""
        return max(1, int(np.sum(self.ratios > ratio)))


def find_components(brain: FloatArray, others: FloatArray) -> Components:
    """Return the components of a brain's patterns, given the covariance of all else."""
    whiten = whitener(others)[1]
    white = product(whiten, brain)
    ratios, vectors = eigh_descending(gram(white))
    own = slice(max(1, int(np.sum(ratios > 1e-13 * ratios[0]))))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    weights = white.T @ vectors[:, own] / spectrum[own]
    return Components(weights, vectors[:, own].T @ whiten, ratios[own], spectrum)


def informative_rank(components: Components, contrasts: Contrasts) -> int:
    """Return the fewest components that hold the information.

    The data have the variance 1 + λ along a row r, so a contrast g has
    d′² = Σ (r · g)² / (1 + λ).
    """
    rank = components.count_above(_SHAPING_RATIO)
    for fields, wanted in zip(contrasts, _INFORMATION_KEPT, strict=True):
        each = (components.rows @ fields) ** 2 / (1 + components.ratios[:, np.newaxis])
        kept = np.cumsum(each, axis=0)
        rank = max(rank, 1 + int(np.argmax(typical_share(kept, kept[-1]) >= wanted)))
    return rank


class Subspace(NamedTuple):
    """The patterns of the output, each a mixture of the brain's lead fields.

    Attributes
    ----------
    currents : array, shape (3 * n_sources, rank)
        The currents that make each pattern.
    moments : array, shape (rank, 3 * n_sources)
        From any currents to the amount of each pattern in their field.
    noise_cov : array, shape (rank, rank)
        That of the moments, if the data hold only each sensor's ``nominal_noise``.
    nominal_noise : array, shape (n_channels,)
    spectrum : array, shape (n_channels,)
        The singular values of the whitened brain.
    """

    currents: FloatArray
    moments: FloatArray
    noise_cov: FloatArray
    nominal_noise: FloatArray
    spectrum: FloatArray


def _nominal_noise(geometry: Geometry) -> FloatArray:
    """Return each channel's scaled variance within the brain's band."""
    densities = [
        (_SQUID_NOISE if is_squid(ch) else _OPM_NOISE)
        / (_BASELINE if ch["unit"] == FIFF.FIFF_UNIT_T_M else 1.0)
        for ch in geometry.sensors.chs
    ]
    return BRAIN_BAND * (geometry.sensors.scale * densities) ** 2


def _nominal_interference(geometry: Geometry) -> FloatArray:
    """Return the covariance of a room, a body and the eyes, over the brain's power."""
    sensors = geometry.sensors
    room = spherical_basis(geometry.coils, geometry.head.centre, 2, internal=False)
    parts = (
        (_UNIFORM * sensors.sees_uniform, room[:, :3]),
        (_GRADIENTS, room[:, 3:]),
        (_BODY, remote_fields(geometry)),
        (_EYES, eye_fields(geometry, geometry.origins.middle)),
    )
    return np.sum([power * unit_trace(gram(x)) for power, x in parts if power], axis=0)


def output_subspace(geometry: Geometry, brain: Patterns) -> Subspace:
    """Choose the patterns for ideal sensors, with the head at its destination."""
    sensors, head = geometry.sensors, geometry.head
    ideal = replace(sensors, good=np.ones_like(sensors.good), actual=sensors.nominal)
    at_rest = replace(geometry, sensors=ideal, pose=geometry.destination)
    # A forward model's patterns have no known size, so they take that of the dipoles.
    dipoles = geometry.head_sources.basis(at_rest.coils)
    power = _ONGOING_MOMENT**2 * np.mean(np.sum(dipoles**2, axis=0))
    sizes = np.repeat(
        np.exp(head.height(geometry.sources.positions) / _CORTEX_DEPTH), 3
    )
    leads = brain(at_rest.coils) * sizes
    factor = np.sqrt(power / np.vdot(leads, leads))
    leads, sizes, noise = factor * leads, factor * sizes, _nominal_noise(geometry)
    errors = noise + MODEL_ERROR**2 * np.sum(leads**2, axis=1)
    others = power * _nominal_interference(at_rest) + np.diag(errors)
    components = find_components(leads, others)
    rank = informative_rank(components, dipole_contrasts(head, at_rest.coils))
    weights = components.weights[:, :rank]
    return Subspace(
        currents=sizes[:, np.newaxis] * weights,
        moments=weights.T / sizes,
        noise_cov=np.linalg.inv(gram((leads @ weights).T / np.sqrt(noise))),
        nominal_noise=noise,
        spectrum=components.spectrum,
    )
