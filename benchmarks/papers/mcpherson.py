"""McPherson (2025): multi-origin SSS, spheroids and Foster's inverse."""

import mne
import numpy as np
from scipy.linalg import subspace_angles

import mne_mssss as ms
from mne_mssss import metrics
from mne_mssss.forward.coils import move, point_coils
from mne_mssss.forward.dipoles import magnetic_dipole_basis
from mne_mssss.forward.harmonics import spheroidal_basis
from mne_mssss.forward.head import Anatomy, Spheroid, find_head, fit_spheroid
from mne_mssss.forward.sensors import IDEAL, read_sensors
from mne_mssss.forward.spheres import measure_spheres
from mne_mssss.simulation import current_dipole_fields

from . import CENTRE, dipole_errors, is_mag, neuromag

AUTHORS_ORIGINS = np.array([[-3.5, 11.4, 59.5], [-4.3, 40.8, 51.9]]) / 1e3
UNREGULARISED = {"regularize": None, "bad_condition": "ignore"}


def _bases(info, **kwargs):
    """Return the scaled internal and whole basis."""
    op = ms.fit_maxwell_operator(info, **UNREGULARISED, **kwargs)
    scale = np.where(is_mag(info), 100, 1)[:, None]
    internal = scale * op.get_patterns()
    return internal, np.c_[internal, scale * op.get_patterns(part="external")]


def _sample_info(data):
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    info["bads"] = []
    return mne.pick_info(info, mne.pick_types(info, meg=True))


def neuromag_bases(data):
    """McPherson, Tables 3.1, 3.5 and 3.7: Neuromag array."""
    info = _sample_info(data)
    to_head = info["dev_head_t"]["trans"]
    centre, place = move(to_head, np.array([[0, 0, 0], [0.05, 0, 0]]))
    dipole = current_dipole_fields(info, place, to_head[:3, 1], centre)
    dipole *= np.where(is_mag(info), 100, 1)[:, None]
    spheroid = {"method": "spheroidal", "origin": centre}
    rows = {}
    for name, kwargs, papers in (
        ("SSS", {"origin": centre}, ("153", "186", "0.15")),
        (
            "mSSS",
            {"method": "msss", "origin": AUTHORS_ORIGINS, "threshold": 0.005},
            ("1.00", "80.6", "0.24"),
        ),
        (
            "spheroidal",
            spheroid | {"ext_basis": "spheroidal"},
            ("5630", "2230", "56.6"),
        ),
        ("augmented spheroidal", spheroid, ("5630", "5990", "16.5")),
    ):
        internal, whole = _bases(info, **kwargs)
        rows[f"{name}: condition, internal"] = (
            metrics.condition_number(internal),
            papers[0],
        )
        rows[f"{name}: condition, whole"] = metrics.condition_number(whole), papers[1]
        rows[f"{name}: angle to a dipole (°)"] = (
            metrics.subspace_angles(dipole, whole)[0],
            papers[2],
        )
        if "threshold" in kwargs:
            rows[f"{name}: columns at 0.005"] = internal.shape[1], "115"
    return rows


def _variants(centre, origins):
    spheroid = {"method": "spheroidal", "origin": centre}
    return {
        "SSS": {"origin": centre},
        "mSSS": {"method": "msss", "origin": origins, "threshold": 0.005},
        "spheroidal": spheroid | {"ext_basis": "spheroidal"},
        "augmented": spheroid,
    }


def neuromag_angles(data):
    """McPherson, Tables 3.2, 3.4, 3.8 and 3.9: Neuromag array."""
    info, rng, rows = _sample_info(data), np.random.default_rng(0), {}
    to_head = info["dev_head_t"]["trans"]
    centre, place, far = move(to_head, np.array([[0, 0, 0], [0.05, 0, 0], [0, 0, 1.5]]))
    mags, times = is_mag(info), np.arange(1, 1001) / 1000
    inner, outer = (
        np.where(mags, 100, 1)[:, None]
        * field
        * np.sin(2 * np.pi * frequency * times + 1)
        for field, frequency in (
            (current_dipole_fields(info, place, to_head[:3, 1], centre), 10),
            (ms.simulation.magnetic_dipole_fields(info, far, to_head[:3, 0]), 3),
        )
    )
    both = inner + outer * np.abs(inner).max() / np.abs(outer).max()
    noisy = both + 0.15 * np.abs(inner) * rng.standard_normal(both.shape)
    papers = {
        "SSS": ("122", "23.1", "5.18", "0.12", "1.46"),
        "mSSS": ("180", "20.5", "2.51", "0.19", "9e-14"),
        "spheroidal": ("122", "4.48", "4.48", "56.4", "12.6"),
        "augmented": ("122", "87.1", "85.9", "13.6", "1.77"),
    }
    for name, kwargs in _variants(centre, AUTHORS_ORIGINS).items():
        internal, whole = _bases(info, **kwargs)
        external = whole[:, internal.shape[1] :]
        figures = {
            "3.2, norm of the pairwise angles": metrics.pairwise_angle_norm(internal),
            "3.4, largest angle outside to inside (°)": np.degrees(
                subspace_angles(external, internal).max()
            ),
            "3.4, the same on magnetometers": np.degrees(
                subspace_angles(external[mags], internal[mags]).max()
            ),
            "3.8, angle to both dipoles (°)": metrics.subspace_angles(
                both, whole
            ).mean(),
            "3.9, with noise, on magnetometers": metrics.subspace_angles(
                noisy[mags], whole[mags]
            ).mean(),
        }
        for (what, ours), paper in zip(figures.items(), papers[name], strict=True):
            rows[f"{name}: {what}"] = ours, paper
    return rows


def deviated_bases():
    """McPherson, Tables 3.3 and 3.10: deviated helmet."""
    info, variants = (
        ms.simulation.make_deviated_helmet(),
        _variants(CENTRE, [CENTRE, [0, 0, 0.07]]),
    )
    variants["mSSS"] |= {"int_order": [8, 1], "threshold": 0}
    bases = {name: _bases(info, **kwargs) for name, kwargs in variants.items()}
    rows = {
        f"{name}: 3.10, condition": (metrics.condition_number(whole), paper)
        for (name, (_, whole)), paper in zip(
            bases.items(), ("1460", "20.3", "425", "387"), strict=True
        )
    }
    for first, second, paper in (
        ("SSS", "mSSS", "7.24"),
        ("SSS", "spheroidal", "47.3"),
        ("mSSS", "spheroidal", "42.5"),
    ):
        angles = metrics.subspace_angles(bases[second][0], bases[first][0])
        rows[f"{second} to {first}: 3.3, mean angle (°)"] = angles.mean(), paper
    return rows


def deviated_helmet():
    """McPherson, Table 3.11: angle to a dipole, in °."""
    info = ms.simulation.make_deviated_helmet()
    single, rows = _bases(info, origin=CENTRE)[1], {}
    papers = {
        1: ("1.8e-7", "0.006"),
        3: ("0.002", "0.004"),
        5: ("0.27", "0.17"),
        7: ("6.62", "0.95"),
    }
    for distance, paper in papers.items():
        place = [0, 0, distance / 100]
        dipole = current_dipole_fields(info, place, [0, 1, 0], CENTRE)
        two = {"origin": [CENTRE, place], "int_order": [8, 1], "threshold": 0}
        double = _bases(info, method="msss", **two)[1]
        for name, basis, value in zip(
            ("SSS", "mSSS"), (single, double), paper, strict=True
        ):
            rows[f"{name} at {distance} cm"] = (
                metrics.subspace_angles(dipole, basis)[0],
                value,
            )
    return rows


def known_source():
    """McPherson, Table 4.1: SNR over that of the data."""
    info, rng = neuromag(1000.0), np.random.default_rng(0)
    times = np.arange(2000) / 1000
    field = current_dipole_fields(info, [0.05, 0, 0], [0, 1e-7, 0], CENTRE)
    scale = np.where(is_mag(info), 100, 1)[:, None]
    level = 0.2 * np.abs(scale * field).max() / scale
    samples = field * np.sin(2 * np.pi * 10 * times) * (times >= 1)
    raw = mne.io.RawArray(samples + level * rng.standard_normal(samples.shape), info)
    dipole = mne.Dipole(
        [0.0], np.array([[0.05, 0, 0]]), np.ones(1), np.eye(3)[1:2], [100]
    )
    noise = mne.Covariance(level.ravel() ** 2, info.ch_names, [], [], 1000)

    def snr(inst):
        baseline, active = np.split(scale * inst.get_data(), 2, axis=1)
        return metrics.signal_to_noise(active, baseline)

    foster = {"method": "foster", "prior": dipole, "noise_cov": noise}
    return {
        name: (
            snr(ms.maxwell_filter_extended(raw, origin=CENTRE, **kwargs)) / snr(raw),
            paper,
        )
        for name, kwargs, paper in (
            ("SSS", {}, "1.9"),
            ("iterative SSS", {"method": "iterative"}, "1.8"),
            ("Foster, source known", foster, "90"),
        )
    }


def phantom(kinds=("full", "diagonal")):
    """McPherson, Table 4.2: phantom's mean error, in mm."""
    raw, events = ms.simulation.simulate_phantom(neuromag(500.0), amplitude=200e-9)
    rng = np.random.default_rng(1)
    # The artefact is on the magnetometers alone; the room adds a little to all.
    raw._data[is_mag(raw.info)] += rng.normal(0, 2e-12, (102, raw.n_times))
    room = ms.simulation.magnetic_dipole_fields(
        raw.info, [[0, 2, 1], [1, 0, 1]], np.eye(3)[:2]
    )
    raw._data += (
        3e-11
        * room
        / abs(room[2::3]).max(axis=0)
        @ rng.standard_normal((2, raw.n_times))
    )
    epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.098, baseline=None, preload=True)
    foster = {"method": "foster", "noise_cov": "baseline", "ext_order": 0}
    rows = {}
    for name, kwargs, paper in (
        ("raw", None, "14"),
        ("SSS", {}, "21.6"),
        ("Foster", foster, "7.2"),
    ):
        clean = epochs
        if kwargs is not None:
            clean = ms.maxwell_filter_extended(epochs, origin=CENTRE, **kwargs)
        peaks = (
            clean.copy().crop(0.012, 0.012).get_data().reshape(32, -1, 306).mean(axis=1)
        )
        evoked = mne.EvokedArray(peaks.T, clean.info)
        cov = mne.compute_covariance(clean, tmax=0, rank="info")
        for kind in kinds:
            noise = cov if kind == "full" else cov.copy().as_diag()
            errors = dipole_errors(evoked, noise, ms.simulation.phantom_dipoles()[0])
            rows[f"{name}, fitted with the {kind} covariance"] = errors.mean(), paper
    return rows


def spheroid_angles(data):
    """Order-8 spheroidal basis, Cerca helmet: angle, in °."""
    table = np.loadtxt(
        data / "helmets/cerca_adult_L.tsv",
        delimiter="\t",
        skiprows=1,
        usecols=range(1, 7),
    )
    coils = point_coils(table[:, :3], table[:, 3:])
    along_y = np.eye(3)[:, [2, 0, 1]]
    spheroid = Spheroid(fit_spheroid(coils.points).centre, along_y, 0.109, 0.093)
    basis, rows = spheroidal_basis(coils, spheroid, 8), {}
    for d in (10, 30, 50):
        place = spheroid.centre + np.array([[0, d, d / 2]]) / 1e3
        angles = metrics.subspace_angles(magnetic_dipole_basis(coils, place), basis)
        rows[f"worst magnetic dipole, d = {d} mm"] = angles.max(), "7 to 57 (Table 3.7)"
    return rows


def coverage(data):
    """McPherson, §3.1.2: fraction of the sample brain covered."""
    info, folder = _sample_info(data), data / "anatomy"
    files = [folder / "sample-1280-bem.fif", folder / "sample-head.fif"]
    trans = folder / "sample_audvis_trunc-trans.fif"
    sensors = move(
        info["dev_head_t"]["trans"], np.array([x["loc"][:3] for x in info["chs"]])
    )
    head = find_head(info, read_sensors(info, IDEAL), Anatomy(files, trans))
    return {
        "the authors' two centres": (
            measure_spheres(AUTHORS_ORIGINS, head, sensors).coverage,
            "all",
        ),
        "fit_spheres, two": (
            ms.fit_spheres(info, bem=files, trans=trans).coverage,
            "-",
        ),
        "fit_spheres, one": (
            ms.fit_spheres(info, 1, bem=files, trans=trans).coverage,
            "-",
        ),
    }
