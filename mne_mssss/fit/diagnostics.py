"""What a filter does to test dipoles and to noise, and projectors for forward models.

MNE applies the projectors of the info to the data and to the forward model, and its
whitener then projects the forward model orthogonally onto the data's range. A filter
is an oblique projection, so the part of a field that it discards can show in that
range. Projecting out the worst of those parts mends this. They lie outside the range,
so the data lose no rank and no information.

An ideal observer tells a field g from none with d′² = gᵀ C⁻¹ g in each sample, where C
is the covariance of the data. That grows in step with the number of trials, so a
filter that leaves half of it doubles the trials needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.linalg import eigh_descending, svd, unit_columns
from .._utils.log import log, warn
from .._utils.types import BoolArray, FloatArray
from ..forward.coils import Coils
from ..forward.dipoles import current_dipole_basis
from ..forward.head import Head
from .geometry import Setup, spread_out
from .model import SpatialModel

LEAST_KEPT = 0.7
_N_SOURCES, _REACH = 200, 0.88
# Relative to a whitened field. A mismatch of a tenth moves a dipole by about 1 mm: from
# there projectors are worth changing what the sensors show, and then aim for half.
_TOLERATED, _AIM = 0.09, 0.05
_MOST_PROJECTORS = 16
# Applying the projectors must leave this much of every output pattern.
_LEAST_LEFT = 0.02
# A bias in amplitude, or a mismatch, from which the user is warned.
_WARNED_BIAS, _WARNED_MISMATCH = 0.1, 0.25
_N_PLACES = 100
# Metres under the inner skull: the top of a sulcus, and its floor.
_SHALLOW, _DEEPER = 0.012, 0.025
_GAP = 0.005  # metres between neighbours, as between the areas of two fingers
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# A source with less information than this share of the best seen is out of sight.
_IN_SIGHT = 0.05


@dataclass(frozen=True)
class _TestSources:
    """Dipoles all over the brain, three columns each, in SI units.

    Attributes
    ----------
    span : array, shape (n_channels, rank)
        An orthonormal basis of the output.
    ideal : array, shape (n_channels, 3 * n_sources)
        Their fields in a forward model.
    filtered : array, shape (rank, 3 * n_sources)
        Their output, in that basis.
    whiten : array, shape (rank, rank)
        Of a usual baseline: ongoing activity, and as much sensor noise.
    """

    span: FloatArray
    ideal: FloatArray
    filtered: FloatArray
    whiten: FloatArray

    def modelled(self, projectors: FloatArray) -> FloatArray | None:
        """Return the output that MNE expects; None if the projectors cost rank."""
        u, singular, vt = svd(self.span - projectors @ (projectors.T @ self.span))
        if singular[-1] < _LEAST_LEFT:
            return None
        return (vt.T / singular) @ (u.T @ self.ideal)


def _by_source(products: FloatArray) -> FloatArray:
    return products.sum(axis=0).reshape(-1, 3).sum(axis=1) + 1e-300


def _test_sources(setup: Setup, model: SpatialModel) -> _TestSources:
    coreg, sensors = setup.coreg, setup.sensors
    places, scale = coreg.head.brain_points(_N_SOURCES, _REACH), sensors.scale
    recorded, ideal = coreg.dipole_fields(places)
    internal = model.patterns(coreg.pose)[0][sensors.good]
    unmix = model.solve(internal, model.external[sensors.good])[: internal.shape[1]]
    rows = ~sensors.is_reference
    matrix = (model.recon / scale[:, np.newaxis])[rows] @ unmix
    u, singular, _ = svd(matrix)
    span = u[:, singular > 1e-7 * singular[0]]
    matrix, recorded = span.T @ matrix, recorded[sensors.good]
    filtered, noise = matrix @ recorded, np.sum(recorded**2) / len(recorded)
    u, singular, _ = svd(np.c_[filtered, np.sqrt(noise) * matrix])
    whiten = (u / singular).T
    # Sources that the array hardly sees cannot be localised in any case.
    powers = _by_source((whiten @ filtered) ** 2)
    weights = np.repeat((powers + 0.3 * np.median(powers)) ** -0.5, 3)
    ideal = (ideal / scale[:, np.newaxis])[rows]
    return _TestSources(span, ideal * weights, filtered * weights, whiten)


def _trials(
    sources: _TestSources, projectors: FloatArray, most: int = _MOST_PROJECTORS
) -> list[tuple[float, float, FloatArray]]:
    """Add projectors one by one; return the mismatch and the amplitude with each."""
    discarded = sources.ideal - sources.span @ sources.filtered
    actual = sources.whiten @ sources.filtered
    trials = []
    while (modelled := sources.modelled(projectors)) is not None:
        expected = sources.whiten @ modelled
        error = expected - actual
        amplitude = np.median(_by_source(expected * actual) / _by_source(expected**2))
        mismatch = np.median(_by_source(error**2) / _by_source(expected**2)) ** 0.5
        trials.append((float(mismatch), float(amplitude), projectors))
        is_met = mismatch < (_AIM if projectors.size else _TOLERATED)
        if is_met or projectors.shape[1] >= most:
            break
        worst = error.T @ eigh_descending(error @ error.T)[1][:, 0]
        projectors = np.linalg.qr(np.c_[projectors, discarded @ worst])[0]
    return trials


@dataclass(frozen=True)
class ForwardBias:
    """The projectors that a filter needs, and the bias that remains with them.

    Attributes
    ----------
    projectors : array, shape (n_channels, n_projectors) | None
    mismatch : float
        The relative error of a whitened forward model.
    amplitude : float
        Of source estimates, over the true one.
    """

    projectors: FloatArray | None
    mismatch: float
    amplitude: float

    def is_as_good_as(self, other: "ForwardBias") -> bool:
        """Tell whether its mismatch is no larger, or does not matter."""
        return self.mismatch <= max(other.mismatch, _TOLERATED)

    def report(self) -> None:
        """Log the projectors, and warn of a bias that remains."""
        if abs(self.amplitude - 1) > _WARNED_BIAS or self.mismatch > _WARNED_MISMATCH:
            warn(
                "With an uncorrected forward model, source estimates will have about "
                f"{self.amplitude:.2f} of the true amplitude, and fields that are off "
                f"by {100 * self.mismatch:.0f} %. Apply the operator to the forward "
                "model as well."
            )
        if self.projectors is not None:
            log(
                f"Adding {self.projectors.shape[1]} projectors to the info, with which "
                f"a plain forward model is off by {100 * self.mismatch:.0f} %"
            )


def measure_forward_bias(setup: Setup, model: SpatialModel) -> ForwardBias:
    """Return the bias without any projectors."""
    sources = _test_sources(setup, model)
    ((mismatch, amplitude, _),) = _trials(sources, sources.span[:, :0], most=0)
    return ForwardBias(None, mismatch, amplitude)


def mend_forward_bias(
    setup: Setup, model: SpatialModel, first: FloatArray | None = None
) -> ForwardBias:
    """Find the fewest projectors that do about as well as any number.

    They begin with the orthonormal patterns ``first``, unless those would cost rank.
    """
    sources = _test_sources(setup, model)
    trials = [] if first is None else _trials(sources, first)
    trials = trials or _trials(sources, sources.span[:, :0])
    enough = max(1.25 * min(mismatch for mismatch, *_ in trials), _AIM)
    mismatch, amplitude, found = next(x for x in trials if x[0] <= enough)
    projectors = np.zeros((len(setup.sensors.good), found.shape[1]))
    projectors[~setup.sensors.is_reference] = found
    return ForwardBias(projectors if found.size else None, mismatch, amplitude)


class Contrasts(NamedTuple):
    """Scaled fields, each of shape (n_channels, n_places).

    Attributes
    ----------
    sources : array
        Of dipoles under the whole vault of the skull.
    neighbours : array
        The differences between shallow dipoles that lie 5 mm apart.
    """

    sources: FloatArray
    neighbours: FloatArray

    def at(self, channels: BoolArray) -> "Contrasts":
        """Return them for some of the channels."""
        return Contrasts(self.sources[channels], self.neighbours[channels])


def dipole_contrasts(head: Head, coils: Coils) -> Contrasts:
    """Return the contrasts as some sensors see them."""
    front, up = (np.eye(3) if head.axes is None else head.axes).T[1:]
    vault = head.skull[(head.skull - head.centre) @ up > 0]
    surface = vault[spread_out(vault, _N_PLACES)]
    outward = unit_columns((surface - head.centre).T).T
    # No point of the vault lies straight ahead and below, so this is never zero.
    east = unit_columns(np.cross(outward, front - up).T).T
    steps = np.arange(len(surface))[:, np.newaxis]

    def tangent(angles: FloatArray) -> FloatArray:
        return np.cos(angles) * east + np.sin(angles) * np.cross(outward, east)

    moments, aside = tangent(_GOLDEN_ANGLE * steps), tangent(2 * _GOLDEN_ANGLE * steps)

    def fields(places: FloatArray) -> FloatArray:
        leads = current_dipole_basis(coils, places, head.centre)
        return np.einsum("csk,sk->cs", leads.reshape(len(leads), -1, 3), moments)

    shallow = surface - _SHALLOW * outward
    return Contrasts(
        fields(surface - np.where(steps % 2, _SHALLOW, _DEEPER) * outward),
        fields(shallow) - fields(shallow + _GAP * aside),
    )


def typical_share(kept: FloatArray, whole: FloatArray) -> FloatArray:
    """Return the median of ``kept / whole`` over the places that the array sees.

    The places run along the last axis.
    """
    is_seen = whole >= _IN_SIGHT * np.quantile(whole, 0.9)
    return np.median(kept[..., is_seen] / whole[is_seen], axis=-1)
