"""What the MEG channels read of dipoles, and other parts that simulations share."""

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from .._utils.log import capture_mne_warnings
from .._utils.threads import call_context
from .._utils.types import FloatArray
from ..forward.coils import Coils, channel_coils
from ..forward.dipoles import current_dipole_basis, magnetic_dipole_basis
from ..forward.head import Anatomy, Head, find_head
from ..forward.poses import recorded_pose
from ..forward.sensors import IDEAL, read_sensors


def _prepare(
    info: mne.Info, positions: ArrayLike, moments: ArrayLike
) -> tuple[Coils, FloatArray, FloatArray]:
    places, vectors = (
        np.atleast_2d(np.asarray(x, float)) for x in (positions, moments)
    )
    if places.shape[1:] != (3,) or vectors.shape not in (places.shape, (1, 3)):
        raise ValueError("positions and moments must both have shape (n_dipoles, 3).")
    picks = mne.pick_types(info, meg=True, ref_meg=True, exclude=[])
    if not len(picks):
        raise ValueError("The info has no MEG channels.")
    coils = channel_coils([info["chs"][pick] for pick in picks])
    return coils.moved(recorded_pose(info)), places, vectors


def _along(leads: FloatArray, moments: FloatArray) -> FloatArray:
    return np.sum(leads.reshape(len(leads), -1, 3) * moments, axis=-1)


def current_dipole_fields(
    info: mne.Info, positions: ArrayLike, moments: ArrayLike, centre: ArrayLike
) -> FloatArray:
    """Return the fields of current dipoles in a spherical conductor (Sarvas).

    Parameters
    ----------
    info : Info
        The sensors. CTF compensation is not applied.
    positions : array-like, shape (n_dipoles, 3)
        In metres, in the head frame.
    moments : array-like, shape (n_dipoles, 3)
        In A m.
    centre : array-like, shape (3,)
        The conductor's centre.

    Returns
    -------
    fields : array, shape (n_meg_channels, n_dipoles)
        In T or T/m.
    """
    coils, places, vectors = _prepare(info, positions, moments)
    return _along(
        current_dipole_basis(coils, places, np.asarray(centre, float)), vectors
    )


def magnetic_dipole_fields(
    info: mne.Info, positions: ArrayLike, moments: ArrayLike
) -> FloatArray:
    """Return the fields of magnetic dipoles, near or far.

    Parameters
    ----------
    info : Info
        The sensors. CTF compensation is not applied.
    positions : array-like, shape (n_dipoles, 3)
        In metres, in the head frame.
    moments : array-like, shape (n_dipoles, 3)
        In A m².

    Returns
    -------
    fields : array, shape (n_meg_channels, n_dipoles)
        In T or T/m.
    """
    coils, places, vectors = _prepare(info, positions, moments)
    return _along(magnetic_dipole_basis(coils, places), vectors)


def unit_sizes(info: mne.Info) -> FloatArray:
    """Return, as a column, what each channel reads for a noise of 1 T."""
    is_grad = [[ch["unit"] == FIFF.FIFF_UNIT_T_M] for ch in info["chs"]]
    return np.where(is_grad, 100.0, 1.0)


def as_raw(data: FloatArray, info: mne.Info) -> mne.io.RawArray:
    """Wrap data in a Raw, with a copy of the info."""
    with capture_mne_warnings():
        return mne.io.RawArray(data, info.copy())


def random_directions(count: int, rng: np.random.Generator) -> FloatArray:
    """Return unit vectors, uniform on the sphere."""
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def pink_noise(
    count: int, n_times: int, sfreq: float, rng: np.random.Generator
) -> FloatArray:
    """Return unit-variance waveforms whose power falls as 1/f above 1 Hz."""
    slope = np.fft.rfftfreq(n_times, 1 / sfreq).clip(min=1.0) ** -0.5
    spectra = np.fft.rfft(rng.standard_normal((count, n_times))) * slope
    waveforms = np.fft.irfft(spectra, n_times)
    centred = waveforms - waveforms.mean(axis=1, keepdims=True)
    return centred / waveforms.std(axis=1, keepdims=True)


def fitted_head(info: mne.Info) -> Head:
    """Return the template head that fits the digitisation, or else the array."""
    with call_context():
        return find_head(info, read_sensors(info, IDEAL), Anatomy())
