"""The external basis: harmonics, and the measured patterns that extend them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.arguments import arg
from .._utils.channels import find_names, named_columns, names_where, projected_patterns
from .._utils.linalg import eigh_descending, orthonormal, unit_columns
from .._utils.log import listed, log
from .._utils.types import BoolArray, FloatArray, IntArray
from ..forward.patterns import harmonic_degrees
from ..forward.sensors import Sensors
from .geometry import Geometry
from .measurements import EmptyRoom
from .options import ExtensionOptions

# A pattern this close to the span of the others adds nothing but rounding.
_NEW_FRACTION = 1e-4
_CLOSE_DEGREES = 10.0
# Projectors are stored in single precision.
_SAME_PATTERN = 1e-4


def extend_basis(
    external: FloatArray, patterns: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return what each pattern adds to the external space, and which add any.

    Parameters
    ----------
    external : array, shape (n_channels, n_external)
    patterns : array, shape (n_channels, n_patterns)

    Returns
    -------
    added : array, shape (n_channels, n_kept)
        Orthonormal, and orthogonal to ``external`` (eq. 9).
    kept : array of bool, shape (n_patterns,)
    """
    span = orthonormal(external)
    n_external = span.shape[1]
    kept = np.zeros(patterns.shape[1], bool)
    for index, pattern in enumerate(unit_columns(patterns).T):
        for _ in range(2):  # the second pass removes the rounding of the first
            pattern = pattern - span @ (span.T @ pattern)
        if (length := np.linalg.norm(pattern)) > _NEW_FRACTION:
            span, kept[index] = np.c_[span, pattern / length], True
    return span[:, n_external:], kept


def principal_components(cov: FloatArray, count: int, known: FloatArray) -> FloatArray:
    """Return the strongest patterns of a covariance, apart from known ones."""
    span = orthonormal(known)
    rest = np.eye(len(cov)) - span @ span.T
    values, vectors = eigh_descending(rest @ cov @ rest)
    present = values[:count] > 1e-15 * np.trace(cov)
    return vectors[:, :count][:, present]


@dataclass(frozen=True)
class ExternalSpace:
    """Scaled external patterns: first the harmonics, then the measured ones.

    ``offered`` are the measured patterns as given, at the good channels. ``used``
    and ``extended`` tell which harmonics and which of those are in the basis.
    """

    patterns: FloatArray
    degrees: IntArray
    offered: FloatArray
    used: BoolArray
    extended: BoolArray

    @property
    def order(self) -> int:
        """The order of the harmonics."""
        return int(np.sqrt(len(self.used)))

    @property
    def harmonics(self) -> FloatArray:
        """The computed patterns alone."""
        return self.patterns[:, : len(self.degrees)]


def _named_vectors(
    item: Any, info: mne.Info, sensors: Sensors
) -> tuple[Any, list[str]]:
    """Return patterns as columns in SI units, and the names of their rows."""
    if isinstance(item, mne.Projection):
        return item["data"]["data"].T, item["data"]["col_names"]
    is_pair = isinstance(item, tuple) and len(item) == 2
    if is_pair and hasattr(item[0], "get_components"):
        ica, chosen = item
        # ICA's components are patterns of whitened data.
        white = ica.get_components()[:, np.atleast_1d(chosen).astype(int)]
        if ica.pre_whitener_.shape[1] == 1:
            return white * ica.pre_whitener_, ica.ch_names
        return np.linalg.pinv(ica.pre_whitener_) @ white, ica.ch_names
    if hasattr(item, "get_components"):
        if not item.exclude:
            raise ValueError("The ICA has no components in ica.exclude. Mark some.")
        return _named_vectors((item, item.exclude), info, sensors)
    if found := named_columns(
        item, sensors.names, info["ch_names"], sensors.good_names
    ):
        return found
    raise ValueError(
        f"{arg('ext_patterns')} takes projectors, an ICA with exclude set, or arrays "
        f"of shape ({len(sensors.names)}, n_patterns) with a row for each MEG channel."
    )


def _user_patterns(
    info: mne.Info, sensors: Sensors, options: ExtensionOptions
) -> FloatArray:
    """Return ``extended_proj`` and ``ext_patterns`` at the good channels, scaled."""
    names = sensors.good_names
    projs, others = options.extended_proj, options.ext_patterns
    if not isinstance(projs, list | tuple) or not all(
        isinstance(proj, mne.Projection) for proj in projs
    ):
        raise TypeError(
            f"{arg('extended_proj')} must be a list of Projection. See "
            f"{arg('ext_patterns')}."
        )
    if others is None:
        others = []
    elif not isinstance(others, list) or (others and np.isscalar(others[0])):
        others = [others]
    columns: list[FloatArray] = [np.zeros((len(names), 0))]
    for index, item in enumerate([*projs, *others]):
        vectors, own = _named_vectors(item, info, sensors)
        rows = find_names(names, own)
        missing = rows < 0
        is_extra = index >= len(projs)
        if is_extra and isinstance(item, mne.Projection):
            # A projector of one sensor type is zero on the other.
            scale = sensors.good_scale
            missing &= np.isin(scale, scale[rows >= 0]) | missing.all()
        if missing.any():
            raise ValueError(
                "An external pattern is missing the good MEG channels "
                f"{listed(names_where(names, missing))}. Mark them bad, or compute it "
                'on all channels (meg="combined" for projectors).'
            )
        picked = np.where(rows[:, None] >= 0, np.asarray(vectors, float)[rows], 0.0)
        if not np.isfinite(picked).all():
            raise ValueError(
                "An external pattern has non-finite values. Compute it again."
            )
        # MNE leaves the cross-talk in extended_proj.
        scaled = picked * sensors.scale[sensors.good, np.newaxis]
        columns.append(sensors.to_scaled(names) @ picked if is_extra else scaled)
    return np.hstack(columns)


def _room_patterns(
    sensors: Sensors, options: ExtensionOptions, room: EmptyRoom, count: int
) -> FloatArray:
    """Return the empty room's principal components (Helle 2021, eq. 9 and 11)."""
    none = np.zeros((sensors.good.sum(), 0))
    patterns = principal_components(room.covariances(sensors)[0].cov, count, none)
    for band in options.bands:
        if room.recording is not None and band[1] >= room.recording.sfreq / 2:
            raise ValueError(
                f"The band {band} Hz is above the empty room's Nyquist rate."
            )
        cov = room.covariances(sensors, band)[1].cov
        found = principal_components(cov, options.n_band_components or 3, patterns)
        patterns = np.c_[patterns, found]
    return patterns


def measured_patterns(
    info: mne.Info,
    sensors: Sensors,
    options: ExtensionOptions,
    room: EmptyRoom | None,
    default_count: int,
) -> tuple[FloatArray, FloatArray]:
    """Return all measured patterns for the external basis, and the user's alone."""
    patterns = of_user = _user_patterns(info, sensors, options)
    names = sensors.good_names
    projected = projected_patterns(info, names)
    if room is not None:
        projected = np.c_[projected, projected_patterns(room.header, names)]
    if projected.any():
        span = orthonormal(projected, _SAME_PATTERN)
        log(f"Ignoring the {span.shape[1]} patterns that projectors have changed")
        patterns = np.c_[patterns, sensors.to_scaled(names) @ span]
    if room is not None:
        count = options.n_room_components
        count = default_count if count is None else count
        from_room = _room_patterns(sensors, options, room, count)
        patterns = np.c_[patterns, from_room]
    if patterns.shape[1]:
        log(f"Extending the external basis by {patterns.shape[1]} measured patterns")
    return patterns, of_user


def build_external(
    sensors: Sensors, harmonics: FloatArray, measured: FloatArray
) -> ExternalSpace:
    """Return the harmonics that the sensors can see, extended by measured patterns."""
    degrees = harmonic_degrees(harmonics.shape[1])
    used = (degrees > 1) | sensors.sees_uniform
    new, extended = extend_basis(harmonics[sensors.good][:, used], measured)
    added = np.zeros((len(harmonics), new.shape[1]))
    added[sensors.good] = new
    patterns = np.c_[harmonics[:, used], added]
    return ExternalSpace(patterns, degrees[used], measured, used, extended)


def _angles_of_brain_like(
    patterns: FloatArray, internal: FloatArray, harmonics: FloatArray
) -> dict[int, float]:
    """Return which patterns look more like the brain than the room, and how closely."""
    if not patterns.shape[1]:
        return {}
    seen = (orthonormal(x).T @ unit_columns(patterns) for x in (internal, harmonics))
    cosines = [np.linalg.norm(x, axis=0).clip(max=1) for x in seen]
    inside, outside = np.degrees(np.arccos(cosines))
    close = np.flatnonzero((inside < _CLOSE_DEGREES) & (inside < outside))
    return {int(index): float(inside[index]) for index in close}


def external_warnings(
    geometry: Geometry, of_user: FloatArray, internal: FloatArray, space: ExternalSpace
) -> Iterator[str]:
    """Name the user's patterns and applied projectors that look like the brain."""
    sensors = geometry.sensors
    bases = internal[sensors.good], space.harmonics[sensors.good]
    for index, angle in _angles_of_brain_like(of_user, *bases).items():
        yield (
            f"External pattern {index} lies only {angle:.1f}° from the internal"
            " space. Removing it will remove brain signal or add noise; leave it out"
            " unless it is certainly an artefact."
        )
    patterns = projected_patterns(geometry.info, sensors.good_names)
    patterns = patterns[:, patterns.any(axis=0)] * sensors.good_scale[:, np.newaxis]
    if close := _angles_of_brain_like(patterns, *bases):
        yield (
            f"{len(close)} of the projectors that were applied have removed patterns "
            "that the brain also makes, which no filter can bring back. Filter the "
            "data without them, or apply the operator to the forward model."
        )
