"""The papers' experiments. Each returns our figure and the paper's, by name."""

import mne
import numpy as np

import mne_mssss as ms

CENTRE = np.zeros(3)


def neuromag(sfreq):
    """Return the Neuromag array about a conductor at the device's origin."""
    info = ms.simulation.make_squid_array(sfreq=sfreq)
    info["dev_head_t"] = mne.Transform("meg", "head")
    return info


def is_mag(info):
    return np.array(info.get_channel_types()) == "mag"


def sensor_noise(info, n_times, rng):
    """Return white noise of 3.5 fT/√Hz, or that much in a centimetre."""
    level = 3.5e-15 * np.sqrt(info["sfreq"] / 2) * np.where(is_mag(info), 1, 100)
    return level[:, None] * rng.standard_normal((info["nchan"], n_times))


def dipole_errors(evoked, cov, truth):
    """Return the distance in mm of MNE's dipole fit from each true position."""
    sphere = mne.make_sphere_model(CENTRE, 0.09)
    dipole, _ = mne.fit_dipole(evoked, cov, sphere, min_dist=0, rank="info")
    return 1e3 * np.linalg.norm(dipole.pos - truth, axis=1)
