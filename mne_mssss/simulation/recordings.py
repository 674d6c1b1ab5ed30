"""Recordings of a brain or a phantom, with interference, noise and artefacts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import oaconvolve
from scipy.spatial.transform import Rotation

from .._utils.arguments import check_choice, check_count, check_number
from .._utils.mne_private import set_info
from .._utils.types import FloatArray, IntArray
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
_LEAST_SECONDS = 4
_STIMULUS_INTERVAL = 0.6  # s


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


@dataclass(frozen=True)
class _Subject:
    """A head under the true sensors. Places are in metres from its centre."""

    case: Simulation
    centre: FloatArray
    rng: np.random.Generator

    @property
    def sfreq(self) -> float:
        return self.case.raw.info["sfreq"]

    @property
    def times(self) -> FloatArray:
        return self.case.raw.times

    def magnets(self, places: ArrayLike, moments: ArrayLike) -> FloatArray:
        return self.case.gains * magnetic_dipole_fields(
            self.case.true_info, self.centre + np.asarray(places), moments
        )

    def currents(self, places: ArrayLike, moments: ArrayLike) -> FloatArray:
        """Return fields of dipoles in a conducting sphere that is large enough."""
        return self.case.gains * current_dipole_fields(
            self.case.true_info, self.centre + np.asarray(places), moments, self.centre
        )

    def at_peak(self, data: FloatArray, peak: float) -> FloatArray:
        return data * peak / np.abs(data / unit_sizes(self.case.raw.info)).max()

    def onsets(self, interval: float, jitter: float = 0.3) -> IntArray:
        starts = np.arange(1, self.times[-1] - 1.5, interval)
        starts += self.rng.uniform(0, min(jitter * interval, 1), len(starts))
        return np.round(starts * self.sfreq).astype(int)

    def pulses(self, onsets: IntArray, width: float, delay: float = 0) -> FloatArray:
        """Return Gaussian bumps of unit height, ``width`` seconds in deviation."""
        lags = self.times[: round((8 * width + delay) * self.sfreq) + 2]
        train = np.bincount(onsets, minlength=len(self.times)).astype(float)
        bump = np.exp(-0.5 * ((lags - delay) / width - 4) ** 2)
        return oaconvolve(train, bump)[: len(train)]

    def moving_magnet(
        self, place: FloatArray, moment: FloatArray, pivot: FloatArray, angle: float
    ) -> FloatArray:
        """Return the changing field of a magnet that sways about a pivot."""
        times = np.arange(0, self.times[-1] + 0.1, 0.05)
        turns = gaussian_filter1d(self.rng.standard_normal((len(times), 3)), 3, axis=0)
        rotations = Rotation.from_rotvec(angle * turns / turns.std())
        fields = self.magnets(
            pivot + rotations.apply(place - pivot), rotations.apply(moment)
        )
        fields -= fields.mean(axis=1, keepdims=True)
        return CubicSpline(times, fields, axis=1)(self.times)


def _epileptic_spikes(subject: _Subject) -> FloatArray:
    onsets = subject.onsets(2.0)
    wave = subject.pulses(onsets, 0.01) - 0.3 * subject.pulses(onsets, 0.05, 0.02)
    return subject.currents([0.02, 0.05, -0.01], [4e-7, 0, 2e-7]) * wave


def _heart(subject: _Subject) -> FloatArray:
    beats = subject.onsets(0.85, jitter=0.1)
    waves = [subject.pulses(beats, 0.012), subject.pulses(beats, 0.045, 0.1)]
    fields = subject.magnets([[-0.03, 0.05, -0.3]] * 2, [[1.0, 1, 0], [0.3, 0, 0.1]])
    return subject.at_peak(fields @ np.array(waves), 8e-12)


def _eyes(subject: _Subject) -> FloatArray:
    eyes = [[side * 0.03, 0.06, -0.055] for side in (-1, 1)]
    field = subject.currents(eyes, [0, 0.3, 1]).sum(axis=1, keepdims=True)
    return subject.at_peak(field * subject.pulses(subject.onsets(3.0), 0.07), 5e-12)


def _muscle(subject: _Subject) -> FloatArray:
    jaw = np.array([[side * 0.055, 0.035, -0.085] for side in (-1, 1, -1, 1)])
    fields = subject.currents(jaw, random_directions(4, subject.rng))
    emg = np.diff(subject.rng.standard_normal((4, len(subject.times) + 1)))
    bursts = subject.pulses(subject.onsets(5.0), 0.25)
    return subject.at_peak(fields @ emg * bursts, 10e-12)


def _metal(subject: _Subject) -> FloatArray:
    tooth, joint = np.array([0.025, 0.06, -0.11]), np.array([0, 0, -0.06])
    moment = random_directions(1, subject.rng)[0]
    return subject.at_peak(subject.moving_magnet(tooth, moment, joint, 0.02), 300e-12)


def _coils(subject: _Subject) -> FloatArray:
    normals = np.array([[5, 8, 3], [-5, 8, 3], [9, -3, -3], [-9, -3, -3]]) / 10
    freqs = subject.sfreq * np.array([[0.332], [0.364], [0.396], [0.428]])
    tones = np.sin(2 * np.pi * freqs * subject.times)
    return subject.at_peak(subject.magnets(0.092 * normals, normals) @ tones, 50e-12)


def _stimulator(subject: _Subject) -> FloatArray:
    wrist = subject.magnets([0.25, 0.2, -0.4], random_directions(1, subject.rng))
    pulses = subject.pulses(subject.onsets(_STIMULUS_INTERVAL, jitter=0), 0.008)
    return subject.at_peak(wrist * pulses, 200e-12)


def _movement(subject: _Subject) -> FloatArray:
    # Seen from the head it is the room that turns; this magnet makes 1 to 2 nT.
    place, moment = random_directions(2, subject.rng) * [[2.0], [0.08]]
    return subject.moving_magnet(place, moment, np.array([0, 0, -0.12]), 0.04)


def _fail(subject: _Subject, data: FloatArray) -> FloatArray:
    sizes, rng = 20e-12 * unit_sizes(subject.case.raw.info)[:, 0], subject.rng
    for index, onset in enumerate(subject.onsets(1.5)):
        channel = rng.integers(len(data))
        if index % 3 == 2:
            data[channel, onset : onset + round(subject.sfreq)] = data[channel, onset]
        else:
            stop = onset + 2 if index % 3 else None
            data[channel, onset:stop] += rng.choice([-1, 1]) * sizes[channel]
    return data


def _clip(subject: _Subject, data: FloatArray) -> FloatArray:
    door = subject.magnets([1.5, 2, 0], random_directions(1, subject.rng))
    swing = subject.pulses(np.array([len(subject.times) // 2]), 0.15)
    limits = 1.5e-9 * unit_sizes(subject.case.raw.info)
    return np.clip(data + subject.at_peak(door * swing, 5e-9), -limits, limits)


_FIELDS: dict[str, Callable[[_Subject], FloatArray]] = {
    "epileptic spikes": _epileptic_spikes,
    "heart": _heart,
    "eyes": _eyes,
    "muscle": _muscle,
    "metal": _metal,
    "coils": _coils,
    "stimulator": _stimulator,
    "movement": _movement,
}
_FAULTS = {"sensor faults": _fail, "clipping": _clip}


def add_hazards(simulation: Simulation, *hazards: str, seed: int = 0) -> Simulation:
    """Add what a living subject and failing sensors bring to a simulation.

    Parameters
    ----------
    simulation : Simulation
        From :func:`simulate_recording`, at least 4 s long. It is not changed.
    *hazards : str
        Any of these, with their peaks:

        - ``"heart"`` (8 pT), ``"eyes"`` (blinks, 5 pT), ``"muscle"`` (the jaw, 10 pT);
        - ``"metal"``: a magnetised tooth that moves with the jaw (300 pT);
        - ``"coils"``: four head-position coils, from a third of the sampling rate up
          (50 pT);
        - ``"stimulator"``: pulses at the wrist (200 pT), annotated as "stimulus";
        - ``"movement"``: head and array turn by a few degrees in a field of 1 to 2 nT;
        - ``"sensor faults"``: single sensors jump, spike or stall;
        - ``"clipping"``: a door drives sensors beyond their range of 1.5 nT;
        - ``"epileptic spikes"`` of 450 nAm behind the right eye, which count as brain.
    seed : int
        The source of all random numbers.

    Returns
    -------
    simulation : Simulation
        With the same empty room.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> calm = ms.simulation.simulate_recording(info, 4)
    >>> metal = ms.simulation.add_hazards(calm, "metal")
    >>> metal.score(metal.raw) < calm.score(calm.raw)
    True
    """
    for name in hazards:
        check_choice("hazard", name, [*_FIELDS, *_FAULTS])
    raw = simulation.raw
    if raw.n_times < _LEAST_SECONDS * raw.info["sfreq"]:
        raise ValueError(
            f"Hazards need a recording of {_LEAST_SECONDS} s or more. Simulate a longer"
            " one."
        )
    rng = np.random.default_rng(seed)
    subject = _Subject(simulation, fitted_head(raw.info).centre, rng)
    data, brain = raw.get_data(), simulation.brain.get_data()
    for name in (x for x in _FIELDS if x in hazards):
        data += (field := _FIELDS[name](subject))
        if name == "epileptic spikes":
            brain += field
    for name in (x for x in _FAULTS if x in hazards):
        data = _FAULTS[name](subject, data)
    changed = as_raw(data, raw.info).set_annotations(raw.annotations)
    if "stimulator" in hazards:
        onsets = subject.onsets(_STIMULUS_INTERVAL, jitter=0) / subject.sfreq
        changed.annotations.append(onsets, 0, "stimulus")
    return replace(simulation, raw=changed, brain=as_raw(brain, raw.info))
