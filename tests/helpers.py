import itertools
import re
import textwrap
import warnings

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

import mne_mssss as ms

METHODS = ["sss", "esss", "msss", "spheroidal", "iterative", "foster", "amm", "auto"]
BASES = ["spherical", "multi", "spheroidal", "leadfield"]
SOLVERS = ["pinv", "iterative", "foster", "orthogonal", "learned"]
KIT = "other_systems/Example_PQA160C_1001-export_anonymyze.con"
CTF = "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
NEUROMAG_122 = "other_systems/neuromag122_test_file-raw.fif"
every_method = pytest.mark.parametrize("method", METHODS)


class Known:
    """How the warnings begin that hard inputs rightly draw."""

    BEYOND_CORTEX = r"A source of \d+ µAm"
    BIAS = "With an uncorrected forward model"
    CLOSE_SPACES = "This array can hardly tell inside"
    CORTEX_REMOVED = r"Component \d+ .* was removed, but may be brain"
    DOUBT = "It is in doubt whether"
    FAR_MOVE = "Head position change is over"
    FEW_SAMPLES = "The data have about"
    FLAT = "Reconstructing flat"
    GROWTH = "The output is"
    LOSS = "The filter keeps only"
    LOW_ORDER = "This array supports only"
    NO_BRAIN = "These data hold hardly any signal"
    NOISE_GAIN = "On this array the filter amplifies"
    NOT_IN_DATA = "The (cross-talk matrix|fine calibration) has channels"
    SHORT_COVARIANCE = "Too few samples"
    SHORT_WINDOW = "A tSSS window holds"
    SPARSE_HEAD = r"(\(X, Y\) fit|Only \d+ head digitization)"
    UNFIXED = "st_fixed=False is untested"


def may_warn(*messages):
    """Ask for warnings that some cases of a test draw; any other is an error."""
    return pytest.mark.filterwarnings(*(f"ignore:{x}" for x in messages))


def simulate(info, duration, **kwargs):
    if "grad" in info.get_channel_types():
        kwargs = {"noise_density": 3.5e-15, "calibration_error": 0.003} | kwargs
    return ms.simulation.simulate_recording(info, duration, **kwargs)


def preset(method, case):
    """Return the least arguments that a method needs."""
    room = {"empty_room": case.empty_room} if method == "esss" else {}
    return {"method": method} | room


def with_samples(raw, samples):
    return mne.io.RawArray(samples, raw.info.copy(), raw.first_samp)


def scaled(inst):
    """Return the MEG data with magnetometers and gradiometers on one scale."""
    picks = mne.pick_types(inst.info, meg=True, ref_meg=True, exclude=[])
    is_mag = np.array(inst.get_channel_types(picks)) != "grad"
    return inst.get_data(picks) * np.where(is_mag, 100, 1)[:, np.newaxis]


def relative_error(actual, expected):
    if hasattr(actual, "info"):
        actual, expected = scaled(actual), scaled(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def true_rank(inst):
    picks = mne.pick_types(inst.info, meg=True, ref_meg=False, exclude="bads")
    samples = scaled(inst.copy().pick(picks))
    singular = np.linalg.svd(samples - samples.mean(1, keepdims=True), compute_uv=False)
    return int(np.argmax(singular[:-1] / singular[1:])) + 1


def matrix_rank(matrix, rtol):
    return np.linalg.matrix_rank(matrix, rtol * np.linalg.norm(matrix, 2))


def declared_rank(inst):
    ranks = mne.compute_rank(inst, rank="info")
    return sum(rank for kind, rank in ranks.items() if kind != "eeg")


def without_head(info, *keys):
    info = info.copy()
    with info._unlock():
        info.update(dict.fromkeys(keys or ("dig",)))
    return info


def said(call):
    """Return what a call gives, and the text of all its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, " ".join(str(x.message) for x in caught)


def head_centre(info):
    return mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[1]


def wandering(raw, count, seed=0, step=0.001):
    """Return head positions that start after the first sample."""
    rng = np.random.default_rng(seed)
    pose = raw.info["dev_head_t"]["trans"]
    start = np.r_[mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3]]
    moves = np.cumsum(rng.normal(0, step, (count, 6)) * [5, 5, 5, 1, 1, 1], axis=0)
    times = raw.first_time + np.linspace(0, raw.times[-1], count + 2)[1:-1]
    return np.c_[times, start + moves, rng.uniform(size=(count, 3))]


def sphere_forward(info, positions, centre):
    """Return MNE's own forward solution for dipoles in a spherical conductor."""
    normals = np.tile([0.0, 1.0, 0.0], (len(positions), 1))
    src = mne.setup_volume_source_space(pos={"rr": np.array(positions), "nn": normals})
    sphere = mne.make_sphere_model(centre, None)
    return mne.make_forward_solution(info, None, src, sphere, eeg=False)


def brain_grid(centre, spacing=0.015, radius=0.065):
    steps = np.arange(-4.5, 5) * spacing
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    return centre + grid[np.linalg.norm(grid, axis=1) < radius]


def epochs_of(raw, **kwargs):
    events = mne.make_fixed_length_events(raw, start=0.5, stop=raw.times[-1] - 1)
    return mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, **kwargs)


def projected(samples, names, info):
    """Return fields after the projectors that the info says were applied."""
    applied = [proj for proj in info["projs"] if proj["active"]]
    return mne._fiff.proj.make_projector(applied, names)[0] @ samples


def score(case, clean):
    """Return a simulation's score, for output that holds the brain at about its size.

    Under strong interference a score alone is met by zeros, or by the wrong sign.
    """
    names = case.raw.ch_names
    brain = with_samples(
        case.brain, projected(case.brain.get_data(), names, clean.info)
    )
    actual, brain = scaled(clean.copy().pick(names)), scaled(brain)
    assert 0.6 < np.sum(actual * brain) / np.sum(brain**2) < 1.4
    return -20 * np.log10(relative_error(actual, brain))


def dipoles_under_sensors(op, info):
    """Return the fields of dipoles 4 cm under the sensors, and a weight for each."""
    info = mne.pick_info(info, [info.ch_names.index(x) for x in op.ch_names])
    around = [ch["loc"][:3] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    if info["dev_head_t"] is not None:
        around = mne.transforms.apply_trans(info["dev_head_t"], around)
    design = np.c_[2 * np.array(around), np.ones(len(around))]
    centre = np.linalg.lstsq(design, np.sum(np.square(around), 1), rcond=None)[0][:3]
    radii = np.array(around[::7]) - centre
    places = centre + radii * (1 - 0.04 / np.linalg.norm(radii, axis=1, keepdims=True))
    fields = ms.simulation.current_dipole_fields(info, places, [1, 1, 1], centre)
    return fields, np.where(np.array(info.get_channel_types()) == "grad", 1, 100)[
        :, None
    ]


def source_gain(op, info):
    """Return the gain for those dipoles."""
    fields, scale = dipoles_under_sensors(op, info)
    return np.sum(scale**2 * fields * (op.matrix @ fields)) / np.sum(
        (scale * fields) ** 2
    )


def code_blocks(text, language):
    pattern = rf"^\.\. code-block:: {language}\n\n((?:(?: .*)?\n)+)"
    found = re.findall(pattern, text, re.MULTILINE)
    return [textwrap.dedent(block) for block in found]


def assert_brain_passes(op, info, least=None):
    """Assert the gain that physics expects of a solver, for dipoles under the sensors.

    Least squares and the learned solver pass whatever their basis holds, and that
    misses under a quarter of such a field. Foster's inverse gives pure noise the gain
    1/2, and a signal more. Sweeps start from nothing, and must get at least half-way.
    A projection passes exactly the part that lies outside its external patterns.
    """
    gain, solver = source_gain(op, info), op.parameters["solver"]
    if solver == "orthogonal":
        fields, scale = dipoles_under_sensors(op, info)
        outside = np.linalg.qr(scale * op.get_patterns(part="external"))[0]
        lost = np.sum((outside.T @ (scale * fields)) ** 2) / np.sum(
            (scale * fields) ** 2
        )
        gain /= 1 - lost
    share = {"foster": 0.5, "iterative": 0.5 / 0.75}.get(solver, 1)
    assert (least or 0.75 * share) < gain < 1.1


def passing_magnet(info, seed, peak=200e-12, seconds=3):
    """Return the field of a magnet that wanders and turns 30 cm from the head."""
    rng, n = np.random.default_rng(seed), round(seconds * info["sfreq"])
    phases = np.linspace(0, seconds, n)[:, np.newaxis] * rng.uniform(2, 15, 6)
    wander, away = np.sin(phases + rng.uniform(0, 7, 6)), rng.standard_normal(3)
    places = (
        head_centre(info) + 0.3 * away / np.linalg.norm(away) + 0.02 * wander[:, :3]
    )
    moments = rng.standard_normal(3) + 0.3 * wander[:, 3:]
    field = ms.simulation.magnetic_dipole_fields(info, places, moments) * np.hanning(n)
    return field * peak / np.abs(field).max()


def added_at(raw, *parts):
    """Return a copy with some fields added, each from a time in seconds on."""
    samples = raw.get_data()
    for time, field in parts:
        start = round(time * raw.info["sfreq"])
        samples[:, start : start + field.shape[1]] += field
    return with_samples(raw, samples)


def cortical_burst(info, waveform, direction=(0.6, 0.1, 0.8)):
    """Return the field of 500 nAm about 15 mm under the skull, times a waveform."""
    centre = head_centre(info)
    moment = 500e-9 * np.cross(direction, [0, 1, 0])
    place = centre + 0.06 * np.array(direction)
    return ms.simulation.current_dipole_fields(info, place, moment, centre) * waveform


def half_of_the_pairs(names, first, second):
    """Parametrise a slow test so that each value meets half of the other list."""
    pairs = itertools.product(enumerate(first), enumerate(second))
    chosen = [(x, y) for (i, x), (j, y) in pairs if (i + j) % 2 == 0]
    return pytest.mark.parametrize(names, chosen)


def with_projectors(method, case):
    """Return a preset that states in the info what AMM has projected out."""
    return preset(method, case) | ({"projectors": True} if method == "amm" else {})
