"""Lending our functions to MNE's namespace."""

import mne.preprocessing

import mne_mssss

# Not oversampled_temporal_projection: MNE has its own, which stays.
_NAMES = (
    "MaxwellOperator",
    "compute_sensor_noise_cov",
    "find_bad_channels",
    "fit_maxwell_operator",
    "fit_spheres",
    "maxwell_filter_extended",
    "read_maxwell_operator",
    "sensor_noise_suppression",
)


def register() -> None:
    """Lend the functions to ``mne.preprocessing``, under the same names.

    Nothing that MNE already has is replaced.
    """
    for name in _NAMES:
        if not hasattr(mne.preprocessing, name):
            setattr(mne.preprocessing, name, getattr(mne_mssss, name))
