"""What a filter does to test dipoles and noise, and projectors for forward models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import subspace_angles

from .._utils.arguments import arg
from .._utils.linalg import eigh_descending, svd, triangular_factor, unit_columns
from .._utils.types import BoolArray, FloatArray
from ..forward.coils import Coils
from ..forward.dipoles import current_dipole_basis
from ..forward.head import Head
from ..forward.sensors import Sensors
from ..spatial.model import Decomposition, SpatialModel, channel_noise_gains
from .geometry import Geometry, spread_out

LEAST_KEPT = 0.7
UNCORRECTED = "With an uncorrected forward model"
MAX_PROJECTORS = 16
_NOISE_GAIN_LIMIT = 1.5
_SEPARATION_LIMIT = 2.0  # degrees
# Relative to a whitened field. A mismatch of a tenth moves a dipole by about 1 mm: from
# there projectors are worth changing what the sensors show, and then aim for half.
_TOLERATED, _AIM = 0.09, 0.05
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


def _test_sources(geometry: Geometry, model: SpatialModel) -> _TestSources:
    sensors, scale = geometry.sensors, geometry.sensors.scale
    recorded, ideal, _ = geometry.test_dipoles()
    internal = model.patterns(geometry.pose)[0][sensors.good]
    unmix = model.solve(internal, model.external[sensors.good])[: internal.shape[1]]
    rows = ~sensors.is_reference
    recon = (model.recon / scale[:, np.newaxis])[rows]
    u, singular, _ = svd(recon @ triangular_factor(unmix.T).T)
    span = u[:, singular > 1e-7 * singular[0]]
    matrix, recorded = span.T @ recon @ unmix, recorded[sensors.good]
    filtered, noise = matrix @ recorded, np.sum(recorded**2) / len(recorded)
    u, singular, _ = svd(np.c_[filtered, np.sqrt(noise) * matrix])
    whiten = (u / singular).T
    # Sources that the array hardly sees cannot be localised in any case.
    powers = _by_source((whiten @ filtered) ** 2)
    weights = np.repeat((powers + 0.3 * np.median(powers)) ** -0.5, 3)
    ideal = (ideal / scale[:, np.newaxis])[rows]
    return _TestSources(span, ideal * weights, filtered * weights, whiten)


def _trials(sources: _TestSources, most: int) -> list[tuple[float, float, FloatArray]]:
    """Add projectors one by one; return the mismatch and the amplitude with each."""
    discarded = sources.ideal - sources.span @ sources.filtered
    actual = sources.whiten @ sources.filtered
    trials, projectors = [], sources.span[:, :0]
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

    def warnings(self) -> Iterator[str]:
        """Warn of a bias that remains."""
        if abs(self.amplitude - 1) > _WARNED_BIAS or self.mismatch > _WARNED_MISMATCH:
            yield (
                f"{UNCORRECTED}, source estimates will have about "
                f"{self.amplitude:.2f} of the true amplitude, and fields that are off "
                f"by {100 * self.mismatch:.0f} %. Apply the operator to the forward "
                "model as well, as the pipeline's step does."
            )


def find_projectors(geometry: Geometry, model: SpatialModel, most: int) -> ForwardBias:
    """Find the fewest projectors, up to ``most``, that do about as well as any number.

    MNE projects a forward model orthogonally onto the data's range. A filter is an
    oblique projection, so what it discards of a field shows in that range. Projectors
    on the worst of those parts correct this, and cost no rank or information.
    """
    sources, rows = _test_sources(geometry, model), ~geometry.sensors.is_reference
    trials = _trials(sources, most)
    enough = max(1.25 * min(mismatch for mismatch, *_ in trials), _AIM)
    mismatch, amplitude, found = next(x for x in trials if x[0] <= enough)
    projectors = np.eye(len(rows))[:, rows] @ found
    return ForwardBias(projectors if found.size else None, mismatch, amplitude)


def loss_warnings(
    geometry: Geometry, band: Decomposition, remedy: str | None
) -> Iterator[str]:
    """Warn if much of the brain's fields is lost."""
    sensors, scale = geometry.sensors, geometry.sensors.scale[:, np.newaxis]
    recorded, ideal, _ = geometry.test_dipoles(step=3)  # one figure needs no more
    recon, unmix, _ = band.spatial_filter
    output = scale * recon @ (unmix @ (recorded / scale)[sensors.good])
    rows = ~sensors.is_reference
    if (kept := np.sum((output * ideal)[rows]) / np.sum(ideal[rows] ** 2)) < LEAST_KEPT:
        auto = arg("method", "auto")
        remedy = remedy or f"Apply the operator to the forward model, or use {auto}."
        percent = max(int(100 * kept), 0)
        yield f"The filter keeps only {percent} % of the brain's fields. {remedy}"


def noise_warnings(sensors: Sensors, band: Decomposition) -> Iterator[str]:
    """Warn if sensor noise is amplified, or inside and outside lie too close."""
    scale, good = sensors.scale, sensors.good
    powers = channel_noise_gains(band.spatial_filter, scale, good)
    # Magnetometers among gradiometers always gain noise, and the others lose it.
    gain = min(np.sqrt(powers[scale == value].mean()) for value in np.unique(scale))
    orders = f"{arg('int_order')} or {arg('ext_order')}"
    advice = f"Lower {orders}, or use {arg('method', 'auto')}."
    if gain > _NOISE_GAIN_LIMIT:
        factor = f"{gain:.1f} times"
        yield f"On this array the filter amplifies sensor noise {factor}. {advice}"
    patterns = unit_columns((scale[:, np.newaxis] * band.patterns)[good])
    internal, external = np.split(patterns, [band.recon.shape[1]], axis=1)
    if not external.size:
        return
    angle = np.degrees(subspace_angles(internal, external).min())
    if angle < _SEPARATION_LIMIT:
        yield (
            "This array can hardly tell inside from outside: the two spaces come "
            f"within {angle:.1f}° of each other. {advice}"
        )


class Contrasts(NamedTuple):
    """Scaled fields that an analysis must tell apart, of shape (n_channels, n_places).

    The information on a field g, in data of covariance C, is d′² = gᵀ C⁻¹ g.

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


def typical_share(kept: FloatArray, before: FloatArray) -> FloatArray:
    """Return the median of ``kept / before`` over the places that the array sees.

    The places run along the last axis.
    """
    is_seen = before >= _IN_SIGHT * np.quantile(before, 0.9)
    return np.median(kept[..., is_seen] / before[is_seen], axis=-1)
