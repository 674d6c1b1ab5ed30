"""What the MEG channels read of dipoles."""

import mne
import numpy as np
from numpy.typing import ArrayLike

from .._utils.types import FloatArray
from ..fields.dipoles import current_dipole_basis, magnetic_dipole_basis
from ..geometry.coils import Coils, channel_coils
from ..geometry.poses import recorded_pose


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
