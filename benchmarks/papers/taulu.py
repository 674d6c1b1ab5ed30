"""Taulu & Simola (2006) and Taulu & Hari (2009): spatiotemporal SSS."""

import mne
import numpy as np

import mne_mssss as ms
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields

from . import CENTRE, neuromag, sensor_noise

SFREQ = 600.0


def _tsss(info, samples, duration):
    raw = mne.io.RawArray(samples, info)
    return ms.maxwell_filter_extended(
        raw, origin=CENTRE, st_duration=duration
    ).get_data()


def _near(info, position, moment, peak):
    field = magnetic_dipole_fields(info, position, moment)
    return peak * field / np.abs(field).max()


def _mean_angle(first, second):
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.degrees(np.arccos(np.abs(np.sum(first * second, axis=1)) / sizes)).mean()


def scalp_artefact():
    """Taulu 2006, §4.1: a magnetic dipole 16 mm over a source."""
    info, rng = neuromag(SFREQ), np.random.default_rng(0)
    times = np.arange(6000) / SFREQ
    hum = np.sin(2 * np.pi * 20 * times)
    burst = np.where((times >= 5) & (times < 5.1), hum, 0)
    artefact = _near(info, [0, 0, 0.080], [0, 1, 0], 3e-10)
    rows = {}
    for size in (50, 2000):
        source = current_dipole_fields(info, [0, 0, 0.064], [size * 1e-9, 0, 0], CENTRE)
        samples = source * burst + artefact * hum + sensor_noise(info, len(times), rng)
        clean = _tsss(info, samples, 10)
        kept = (source.T @ clean @ burst / (source.T @ source * (burst @ burst))).item()
        left = np.linalg.norm(clean @ (hum - burst)) / np.linalg.norm(samples @ hum)
        rows[f"{size} nAm: fraction of the source kept"] = kept, "intact"
        rows[f"{size} nAm: fraction of the artefact left"] = left, "removed"
    return rows


def orthogonality():
    """Taulu 2006, §4.2: mean angle, in °."""
    info, rng = neuromag(SFREQ), np.random.default_rng(0)
    course = np.sin(2 * np.pi * 7 * np.arange(1200) / SFREQ)
    samples = _near(info, [0, 0, -0.1], [1, 1, 1], 5e-9) * course
    samples += sensor_noise(info, 1200, rng)
    return {
        "between data and their tSSS": (
            _mean_angle(samples, _tsss(info, samples, 2)),
            "89.1",
        ),
    }


def window_length():
    """Taulu 2009, Fig. 4: fraction of a response kept."""
    info, rng = neuromag(SFREQ), np.random.default_rng(0)
    times = np.arange(int(32 * SFREQ)) / SFREQ
    response = np.exp(-(((times % 1 - 0.5) / 0.025) ** 2))
    source = current_dipole_fields(info, [0.05, 0, 0], [0, 0, 30e-9], CENTRE)
    # Two magnetic particles near the face, moving at up to 15 Hz.
    places = np.repeat([[0.05, 0.09, -0.05], [-0.04, 0.1, -0.04]], 3, axis=0)
    courses = mne.filter.filter_data(
        rng.standard_normal((6, len(times))), SFREQ, None, 15
    )
    samples = _near(info, places, np.tile(np.eye(3), (2, 1)), 5e-9) @ courses
    samples += source * response + sensor_noise(info, len(times), rng)
    size = source.T @ source * (response @ response)
    papers = {1: "clearly damped", 2: "slightly damped", 4: "like 8 s", 8: "reference"}
    return {
        f"{length} s windows": (
            (source.T @ _tsss(info, samples, length) @ response / size).item(),
            paper,
        )
        for length, paper in papers.items()
    }
