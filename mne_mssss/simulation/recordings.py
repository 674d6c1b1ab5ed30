"""Recordings of a brain or a phantom, with interference and sensor noise."""

from dataclasses import dataclass

import mne
import numpy as np

from .._utils.arguments import check_count, check_number
from .._utils.mne_private import set_info
from .._utils.types import FloatArray
from .arrays import miscalibrate
from .fields import (
    as_raw,
    current_dipole_fields,
    fitted_head,
    magnetic_dipole_fields,
    pink_noise,
    random_directions,
    unit_sizes,
)

_N_BRAIN_SOURCES = 200
_FAR_DISTANCES = np.array([20.0, 8.0, 4.0, 3.0, 2.0])


@dataclass(frozen=True)
class Simulation:
    """A recording with a known answer.

    Attributes
    ----------
    raw : Raw
        Brain, interference and sensor noise.
    empty_room : Raw
        The same room and sensors at another time, without the brain.
    brain : Raw
        What the sensors saw of the brain alone.
    true_info : Info
        Where the sensors really are.
    gains : array, shape (n_channels, 1)
        Their true gains.
    """

    raw: mne.io.RawArray
    empty_room: mne.io.RawArray
    brain: mne.io.RawArray
    true_info: mne.Info
    gains: FloatArray

    def score(self, clean: mne.io.BaseRaw) -> float:
        """Return the brain signal over the error of filtered data.

        Parameters
        ----------
        clean : Raw
            The filtered recording.

        Returns
        -------
        score : float
            In dB, with gradiometers weighted by 1 cm.
        """
        weights = 1 / unit_sizes(self.raw.info)
        brain = weights * self.brain.get_data()
        error = weights * clean.get_data(self.raw.ch_names) - brain
        return float(20 * np.log10(np.linalg.norm(brain) / np.linalg.norm(error)))


def _meg_only(info: mne.Info) -> mne.Info:
    return mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=True, exclude=[]))


def simulate_recording(
    info: mne.Info,
    duration: float = 30.0,
    *,
    interference: float = 50e-12,
    noise_density: float = 15e-15,
    calibration_error: float = 0.02,
    seed: int = 0,
) -> Simulation:
    """Simulate ongoing brain activity in a noisy room, on imperfect sensors.

    Parameters
    ----------
    info : Info
        The array, for example from :func:`make_opm_array`. Only its MEG channels
        are kept.
    duration : float
        In seconds.
    interference : float
        The rms of the ambient field in T. It comes from five magnetic dipoles,
        2 to 20 m away.
    noise_density : float
        White sensor noise in T/√Hz; for planar gradiometers, that much in a
        centimetre. It varies by 20 % between sensors.
    calibration_error : float
        The rms error of the gains, and of the directions in radians. Positions are
        off by that fraction of 5 cm.
    seed : int
        The source of all random numbers.

    Returns
    -------
    simulation : Simulation
        The recording, its empty room and the truth.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> simulation = ms.simulation.simulate_recording(info, 4)
    >>> simulation.score(simulation.raw) < -30
    True
    """
    check_number("duration", duration, 4 / info["sfreq"])
    check_number("interference", interference, 0)
    check_number("noise_density", noise_density, 0)
    rng, info = np.random.default_rng(seed), _meg_only(info)
    n_times, sfreq = round(duration * info["sfreq"]), info["sfreq"]
    error = calibration_error
    true_info, gains = miscalibrate(
        info, gain=error, angle=error, shift=0.05 * error, seed=rng
    )
    head = fitted_head(info)
    places = rng.permutation(head.brain_points(5000, reach=0.85))[:_N_BRAIN_SOURCES]
    strengths = 6e-9 * rng.lognormal(0, 0.5, (len(places), 1))
    moments = strengths * random_directions(len(places), rng)
    cortex = gains * current_dipole_fields(true_info, places, moments, head.centre)

    count = len(_FAR_DISTANCES)
    far = _FAR_DISTANCES[:, np.newaxis] * random_directions(count, rng)
    sizes = 0.5 ** np.arange(count)
    # A dipole's field has an rms of about 10⁻⁷ m / r³ along any one direction.
    sizes *= interference / np.linalg.norm(sizes) * 1e7 * _FAR_DISTANCES**3
    room = gains * magnetic_dipole_fields(
        true_info, far, sizes[:, None] * random_directions(count, rng)
    )
    noise = noise_density * np.sqrt(sfreq / 2) * unit_sizes(info)
    noise *= rng.lognormal(0, 0.2, noise.shape)

    def background() -> FloatArray:
        sensor = noise * rng.standard_normal((len(noise), n_times))
        return room @ pink_noise(count, n_times, sfreq, rng) + sensor

    brain = cortex @ pink_noise(len(places), n_times, sfreq, rng)
    empty_info = info.copy()
    set_info(empty_info, dig=None, dev_head_t=None)
    return Simulation(
        raw=as_raw(brain + background(), info),
        empty_room=as_raw(background(), empty_info),
        brain=as_raw(brain, info),
        true_info=true_info,
        gains=gains,
    )


def phantom_dipoles() -> tuple[FloatArray, FloatArray]:
    """Return the 32 dipoles of MEGIN's dry phantom, whose centre is the origin.

    Returns
    -------
    positions : array, shape (32, 3)
        In metres.
    orientations : array, shape (32, 3)
        Unit vectors.
    """
    positions, orientations = mne.dipole.get_phantom_dipoles("vectorview")
    return positions, orientations


def simulate_phantom(
    info: mne.Info,
    *,
    amplitude: float = 200e-9,
    n_trials: int = 10,
    noise_density: float = 3.5e-15,
    seed: int = 0,
) -> tuple[mne.io.RawArray, np.ndarray]:
    """Simulate the 32-dipole phantom, one dipole after another.

    Each trial is 100 ms of rest and then two cycles at 20 Hz.

    Parameters
    ----------
    info : Info
        The array. Its digitisation is dropped, and the phantom is put at the origin
        of the device, which is also that of the head frame.
    amplitude : float
        The peak moment in A m.
    n_trials : int
        Trials for each dipole.
    noise_density : float
        As for :func:`simulate_recording`.
    seed : int
        The source of the noise.

    Returns
    -------
    raw : Raw
        The MEG channels.
    events : array, shape (32 * n_trials, 3)
        The onsets, numbered 1 to 32 like :func:`phantom_dipoles`.
    """
    check_count("n_trials", n_trials, 1, 1000)
    info = _meg_only(info)
    set_info(info, dig=None, dev_head_t=mne.Transform("meg", "head"))
    positions, orientations = phantom_dipoles()
    fields = current_dipole_fields(
        info, positions, amplitude * orientations, np.zeros(3)
    )
    rest = round(0.1 * info["sfreq"])
    wave = np.sin(2 * np.pi * 20 * np.arange(rest) / info["sfreq"])
    trial = np.r_[np.zeros(rest), wave]
    data = np.kron(fields, np.tile(trial, n_trials))
    noise = noise_density * np.sqrt(info["sfreq"] / 2) * unit_sizes(info)
    data += noise * np.random.default_rng(seed).standard_normal(data.shape)
    trials = np.arange(len(positions) * n_trials)
    events = np.c_[rest + len(trial) * trials, 0 * trials, trials // n_trials + 1]
    return as_raw(data, info), events
