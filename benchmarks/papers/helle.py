"""Helle et al. (2021): extended SSS."""

import mne
import numpy as np

import mne_mssss as ms

from . import CENTRE, dipole_errors, is_mag, neuromag, sensor_noise

SFREQ = 500.0


class Site:
    """Sensors with 0.5 % errors of gain, direction and balance, in a noisy room."""

    def __init__(self):
        self.info, self.rng = neuromag(SFREQ), np.random.default_rng(0)
        self.true_info, self.gains = ms.simulation.miscalibrate(
            self.info, gain=0.005, angle=0.005, shift=0
        )
        self.imbalance = self.rng.normal(0, 0.005, (306, 3)) / np.sqrt(3)

    def far_field(self, position, moment, peak):
        fields = ms.simulation.magnetic_dipole_fields(self.true_info, position, moment)
        triplets = np.array([ch["loc"][9:] for ch in self.info["chs"]])[2::3]
        uniform = np.linalg.lstsq(triplets, fields[2::3], rcond=None)[0]
        fields += ~is_mag(self.info)[:, None] * 100 * self.imbalance @ uniform
        return self.gains * fields * peak / np.abs(fields[2::3]).max()

    def record(self, duration, sources):
        times = np.arange(int(duration * SFREQ)) / SFREQ
        samples = sensor_noise(self.info, len(times), self.rng)
        for field, frequency in sources:
            samples += field * np.sin(2 * np.pi * frequency * times)
        return mne.io.RawArray(samples, self.info)

    def usual_room(self):
        uniform = self.far_field([300, 0, 0], [0, 1, 1], 20e-9)
        gradient = self.far_field([0, 2, 1], [1, 0, 1], 2e-9)
        return uniform, gradient, self.record(60, [(uniform, 1.1), (gradient, 20.3)])


def _shielding(raw, frequency, **kwargs):
    clean = ms.maxwell_filter_extended(raw, origin=CENTRE, **kwargs)
    before, after = raw.get_data("mag"), clean.get_data("mag")
    return ms.metrics.spectral_shielding_factor(before, after, SFREQ, frequency)


def shielding():
    """Helle, Table III: shielding without fine calibration."""
    site = Site()
    uniform, gradient, room = site.usual_room()
    other = site.far_field([300, 0, 0], [1, 0, 0], 20e-9)
    rows = {}
    for name, field, paper in (("known", uniform, "240000"), ("unknown", other, "30")):
        raw = site.record(20, [(field, 1.7), (gradient, 19.1)])
        rows[f"SSS, {name}"] = _shielding(raw, 1.7), "29"
        rows[f"eSSS, {name}"] = (
            _shielding(raw, 1.7, method="esss", empty_room=room),
            paper,
        )
    return rows


def localisation():
    """Helle, Fig. 2: localisation error after eSSS, in mm."""
    site = Site()
    uniform, gradient, room = site.usual_room()
    directions = site.rng.standard_normal((70, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    positions = directions * np.repeat(np.arange(1, 8) / 100, 10)[:, None]
    moments = np.cross(directions, site.rng.standard_normal((70, 3)))
    moments *= 1e-6 / np.linalg.norm(moments, axis=1, keepdims=True)
    fields = ms.simulation.current_dipole_fields(
        site.true_info, positions, moments, CENTRE
    )
    # One sample for each dipole's peak, with the noise of 100 trials.
    samples = site.gains * fields + uniform + gradient
    samples += sensor_noise(site.info, 70, site.rng) / 10
    op = ms.fit_maxwell_operator(
        site.info, method="esss", origin=CENTRE, empty_room=room
    )
    evoked = op.apply(mne.EvokedArray(samples, site.info))
    cov = op.apply(mne.compute_raw_covariance(room))
    by_depth = dipole_errors(evoked, cov, positions).reshape(7, 10).mean(axis=1)
    return {"mean at the worst of 7 depths": (by_depth.max(), "under 2")}


def vibration():
    """Helle, Fig. 4: suppression of a 17.8 Hz vibration."""
    site = Site()
    places = 3 * site.rng.standard_normal((10, 3))
    sources = [
        (site.far_field(place, site.rng.standard_normal(3), 2e-8), 1.1 + 0.7 * k)
        for k, place in enumerate(places)
    ]
    shaking = ms.simulation.magnetic_dipole_fields(
        site.info, [0.02, 0.03, 0.125], [1, 1, 0]
    )
    sources.append((1e-12 * shaking / np.abs(shaking[2::3]).max(), 17.8))
    room, raw = site.record(40, sources), site.record(20, sources)
    plain = {"method": "esss", "empty_room": room}
    tuned = plain | {"room_bands": [(16.8, 18.8)]}
    return {
        "eSSS": (_shielding(raw, 17.8, **plain), "the peak stays"),
        "eSSS′": (_shielding(raw, 17.8, **tuned), "almost complete"),
    }
