"""method="sss" gives MNE's numbers, components and header."""

import mne
import numpy as np
import pytest
from helpers import Known, may_warn, relative_error, wandering, with_samples
from mne.preprocessing import maxwell_filter, read_fine_calibration
from mne.utils import check_version, object_diff

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended

ORIGIN = (0.0, 0.0, 0.04)
needs_mne_1_13 = pytest.mark.skipif(
    not check_version("mne", "1.13"), reason="MNE 1.13 added or corrected this"
)


def assert_like_mne(raw, tolerance=None, **kwargs):
    expected = maxwell_filter(raw, **kwargs)
    actual = maxwell_filter_extended(raw, **kwargs)
    tolerance = tolerance or (1e-4 if kwargs.get("st_duration") else 1e-6)
    assert relative_error(actual, expected) < tolerance
    assert actual.ch_names == expected.ch_names
    meg = mne.pick_types(expected.info, meg=True, ref_meg=True, exclude=[])
    others = np.setdiff1d(np.arange(len(expected.ch_names)), meg)
    if not check_version("mne", "1.13"):
        # Before 1.13 MNE writes stale values to the position channels it adds.
        others = others[others < len(raw.ch_names)]
    if len(others):
        np.testing.assert_allclose(
            actual.get_data(others), expected.get_data(others), atol=1e-12
        )
    for key in ("bads", "projs", "maxshield", "dev_head_t", "meas_date"):
        assert object_diff(actual.info[key], expected.info[key]) == "", key
    assert len(actual.info["comps"]) == len(expected.info["comps"])
    assert (actual.first_samp, type(actual)) == (expected.first_samp, type(expected))
    assert actual.annotations == expected.annotations
    if check_version("mne", "1.13"):
        assert_same_record(actual.info, expected.info)
    return actual


def assert_holds_positions(clean, positions):
    starts = clean.time_as_index(positions[:, 0] - clean.first_time, use_rounding=True)
    held = np.repeat(positions[:, 1:], np.diff([*starts, clean.n_times]), axis=0)
    np.testing.assert_allclose(clean.get_data()[-9:, starts[0] :].T, held, atol=1e-12)


def assert_same_record(ours, theirs):
    for a, b in zip(ours["chs"], theirs["chs"], strict=True):
        assert (a["coil_type"], a["kind"]) == (b["coil_type"], b["kind"])
        np.testing.assert_allclose(a["loc"], b["loc"], atol=1e-9)
    ours, theirs = (x["proc_history"][0]["max_info"] for x in (ours, theirs))
    for block, entries in theirs.items():
        assert set(ours[block]) == set(entries), block
        for key, value in entries.items():
            if key == "decoupler":
                assert (ours[block][key] != value).nnz == 0
            elif isinstance(value, np.ndarray | float):
                np.testing.assert_allclose(ours[block][key], value, atol=1e-6)
            else:
                assert object_diff(ours[block][key], value) == "" or (
                    ours[block][key] == value
                )


@pytest.mark.parametrize("bads", [[], ["MEG0113", "MEG2641", "EEG001"]])
@pytest.mark.parametrize(
    "kwargs",
    [
        {},
        {"origin": ORIGIN, "regularize": None, "bad_condition": "ignore"},
        pytest.param({"regularize": "in_argmax"}, marks=needs_mne_1_13),
        {"coord_frame": "meg"},
        {"coord_frame": "meg", "origin": (0, 0.013, -0.006), "int_order": 6},
        {"ext_order": 0, "mag_scale": "auto"},
        {"int_order": 9, "ext_order": 4, "mag_scale": 40.0, "bad_condition": "info"},
        {"destination": ORIGIN},
        {"st_duration": 0.5, "st_correlation": 0.99},
        {"st_duration": 0.45, "st_overlap": False},
        {"st_duration": 0.5, "st_only": True},
    ],
    ids=str,
)
@may_warn(Known.CLOSE_SPACES, Known.FAR_MOVE, Known.GROWTH, Known.SHORT_WINDOW)
def test_neuromag(neuromag, kwargs, bads):
    neuromag.info["bads"] = bads
    assert_like_mne(neuromag, **kwargs)


@needs_mne_1_13
@pytest.mark.parametrize("name", ["cal_1d.dat", "cal_3d.dat"])
@pytest.mark.parametrize(
    "kwargs",
    [
        {},
        {"mag_scale": "auto", "destination": ORIGIN},
        {"st_duration": 0.5},
        {"st_duration": 0.5, "st_only": True},
        {"st_duration": 0.5, "st_fixed": False},
        {"st_duration": 0.5, "st_fixed": False, "st_only": True},
    ],
    ids=str,
)
@may_warn(Known.FAR_MOVE, Known.SHORT_WINDOW, Known.UNFIXED)
def test_calibration_and_cross_talk(neuromag, calibrations, name, kwargs):
    neuromag.info["bads"] = ["MEG0113", "MEG2641"]
    files = {"calibration": calibrations / name, "cross_talk": calibrations / "ct.fif"}
    assert_like_mne(neuromag, **files, **kwargs)


@needs_mne_1_13
def test_calibration_as_dict_and_from_info(neuromag, calibrations):
    table = read_fine_calibration(calibrations / "cal_1d.dat")
    cross_talk = calibrations / "ct.fif"
    first = assert_like_mne(neuromag, calibration=table, cross_talk=cross_talk)
    record = first.info["proc_history"][0]["max_info"]
    with neuromag.info._unlock():
        neuromag.info["fine_calibration"] = record["sss_cal"]
        neuromag.info["cross_talk"] = record["sss_ctc"]
    for choice in (None, True):
        again = assert_like_mne(neuromag, calibration=choice, cross_talk=choice)
        assert relative_error(again, first) < 1e-3
    plain = assert_like_mne(neuromag, calibration=False, cross_talk=False)
    assert relative_error(plain, first) > 0.01


@may_warn(Known.SHORT_COVARIANCE)
def test_extended_projectors(neuromag):
    projs = mne.compute_proj_raw(
        neuromag.copy().del_proj(), n_mag=4, n_grad=4, meg="combined", duration=None
    )
    neuromag.info["bads"] = ["MEG0113"]
    assert_like_mne(neuromag, extended_proj=projs)


def test_destination_from_a_file(neuromag, tmp_path):
    (file,) = neuromag.save(tmp_path / "first_raw.fif")
    neuromag.info["dev_head_t"]["trans"][:3, 3] += 0.004
    assert_like_mne(neuromag, destination=file)


@pytest.mark.parametrize("picks", ["mag", "grad"])
@may_warn(Known.GROWTH, Known.CLOSE_SPACES, Known.NOISE_GAIN)
def test_one_sensor_type(neuromag, picks):
    assert_like_mne(neuromag.pick(picks), int_order=6, bad_condition="ignore")


@needs_mne_1_13
@pytest.mark.parametrize("name", ["sss_cal_3053.dat", "sss_cal_3053_3d.dat"])
@pytest.mark.parametrize("st_duration", [None, 0.5])
@may_warn(Known.SHORT_WINDOW)
def test_real_vectorview(vectorview, data, name, st_duration):
    vectorview.info["bads"] = ["MEG0113", "MEG2641"]
    folder = data / "neuromag"
    files = {"calibration": folder / name, "cross_talk": folder / "ct_sparse.fif"}
    assert_like_mne(vectorview, **files, st_duration=st_duration)


@pytest.mark.parametrize("system", ["ctf151", "ctf275", "triaxial"])
@may_warn(Known.GROWTH, Known.NOISE_GAIN)
def test_other_arrays(system):
    if system == "triaxial":
        info = ms.simulation.make_opm_array(system)
    else:
        info = mne.channels.read_meg_canonical_info(system)
        info["dev_head_t"] = mne.Transform("meg", "head")
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-13, (info["nchan"], 400)), info
    )
    assert_like_mne(raw, origin=ORIGIN, ignore_ref=True, bad_condition="ignore")


@pytest.mark.parametrize("regularize", ["in", None])
@may_warn(Known.CLOSE_SPACES, Known.GROWTH, Known.NOISE_GAIN)
def test_neuromag_122_and_kit(data, regularize):
    kwargs = {"coord_frame": "meg", "bad_condition": "ignore", "regularize": regularize}
    folder = data / "other_systems"
    assert_like_mne(mne.io.read_raw(folder / "neuromag122_test_file-raw.fif"), **kwargs)
    kit = mne.io.read_raw(folder / "Example_PQA160C_1001-export_anonymyze.con")
    assert_like_mne(kit, ignore_ref=True, **kwargs)


@pytest.mark.parametrize(
    ("grade", "ignore_ref"), [(0, True), (0, False), (1, False), (2, False), (3, False)]
)
def test_ctf(data, grade, ignore_ref):
    file = data / "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
    raw = mne.io.read_raw(file).apply_gradient_compensation(grade)
    raw.info["bads"] = [name for name in raw.ch_names if name.startswith("MLC1")][:2]
    assert_like_mne(raw, origin=ORIGIN, ignore_ref=ignore_ref, bad_condition="ignore")


def with_nearby_artefact(raw, size=1e-10):
    pattern = ms.simulation.magnetic_dipole_fields(raw.info, [0.02, 0.1, 0], [1, 0, 1])
    course = np.sin(2 * np.pi * 3 * raw.times) * (1 + np.sin(raw.times))
    return with_samples(raw, raw.get_data() + size * pattern / pattern.max() * course)


@pytest.mark.parametrize(
    "kwargs",
    [
        {"mc_interp": "hann"},
        {"mc_interp": "linear", "destination": (0, 0, 0.04)},
        {"mc_interp": "zero", "regularize": None},
        pytest.param({"st_duration": 4}, marks=needs_mne_1_13),
        pytest.param({"st_duration": 4, "st_only": True}, marks=needs_mne_1_13),
        {"st_duration": 4, "st_fixed": False, "st_overlap": False},
    ],
    ids=str,
)
@may_warn(Known.UNFIXED)
def test_movement(squid, kwargs):
    raw = with_nearby_artefact(squid.raw)
    raw.info["bads"] = raw.ch_names[5:7]
    positions = wandering(raw, 5)
    clean = assert_like_mne(raw, head_pos=positions, **kwargs)
    if not kwargs.get("st_only"):
        assert_holds_positions(clean, positions)


@needs_mne_1_13
@pytest.mark.parametrize("st_duration", [None, 3])
@may_warn(".*s of data lie in stretches")
def test_skipped_stretches(squid, st_duration):
    raw = with_nearby_artefact(squid.raw)
    raw = mne.concatenate_raws([raw.copy(), raw.copy().crop(0, 7)])
    raw.annotations.append([13, 17.5], [1, 0.2], "BAD_ACQ_SKIP")
    assert_like_mne(raw, st_duration=st_duration, head_pos=wandering(raw, 4))


@may_warn("The head position in the header")  # they are another subject's
def test_real_head_positions(vectorview, data):
    positions = mne.chpi.read_head_pos(data / "neuromag/test_move_anon_raw.pos")[:6]
    positions[:, 0] = vectorview.first_time + np.linspace(0, 0.9, 6)
    clean = assert_like_mne(vectorview, head_pos=positions, origin=ORIGIN)
    assert_holds_positions(clean, positions)


def _strong_interference(raw):
    fields = ms.simulation.magnetic_dipole_fields(raw.info, [0, 3, 2], [1, 1, 0])
    return raw.get_data() + 20e-9 * fields / abs(fields[2::3]).max() * np.sin(raw.times)


def _zero_stretch(raw):
    return raw.get_data() * ((raw.times < 2) | (raw.times > 8.5))


def _offsets(raw):
    rng = np.random.default_rng(0)
    return raw.get_data() + rng.normal(0, 1e-9, (len(raw.ch_names), 1))


@pytest.mark.parametrize("st_duration", [None, 4])
@pytest.mark.parametrize(
    "spoil",
    [
        _strong_interference,
        _zero_stretch,
        _offsets,
        lambda raw: with_nearby_artefact(raw, 5e-9).get_data(),
        lambda raw: with_nearby_artefact(raw).filter(None, 45).get_data(),
    ],
    ids=["20 nT", "zeros", "offsets", "5 nT/m", "low-passed"],
)
def test_fast_paths_keep_accuracy(squid, spoil, st_duration):
    assert_like_mne(with_samples(squid.raw, spoil(squid.raw)), st_duration=st_duration)


@pytest.mark.parametrize("st_duration", [0.4, 1.0])
def test_windows_shorter_than_the_channel_count(squid, st_duration):
    raw = squid.raw.copy().crop(0, 3)
    expected = maxwell_filter(raw, st_duration=st_duration).get_data()
    with pytest.warns(RuntimeWarning, match="match by chance"):
        actual = maxwell_filter_extended(raw, st_duration=st_duration).get_data()
    # Such windows remove nearly everything, so the plain filter sets the scale.
    size = np.linalg.norm(maxwell_filter(raw).get_data())
    assert np.linalg.norm(actual - expected) < 1e-6 * size


@pytest.mark.parametrize(
    ("name", "kwargs"),
    [
        ("devOrigin", {}),
        ("fineCal", {"calibration": "sss_cal_3053.dat"}),
        ("crossTalk", {"cross_talk": "ct_sparse.fif"}),
        ("st1", {"st_duration": 1.0}),
    ],
)
def test_agrees_with_maxfilter_as_mne_does(data, name, kwargs):
    folder = data / "neuromag"
    raw = mne.io.read_raw_fif(folder / "test_move_anon_erm_raw.fif", "yes")
    truth = mne.io.read_raw_fif(folder / f"test_move_anon_erm_{name}_raw_sss.fif")
    kwargs = {k: folder / x if isinstance(x, str) else x for k, x in kwargs.items()}
    kwargs |= {"origin": (0, 0.013, -0.006), "coord_frame": "meg", "regularize": None}

    def agreement(run):
        difference = run(raw, **kwargs).get_data("meg") - truth.get_data("meg")
        sizes = np.linalg.norm([truth.get_data("meg"), difference], axis=-1)
        return np.median(sizes[0] / sizes[1])

    assert agreement(maxwell_filter_extended) > max(
        0.99 * agreement(maxwell_filter), 30
    )


@pytest.mark.parametrize("bads", [[], [3, 50]])
def test_otp(opm, bads):
    raw = opm.brain.copy()
    raw._data += np.random.default_rng(0).normal(0, 1e-13, raw._data.shape)
    raw.info["bads"] = [raw.ch_names[index] for index in bads]
    expected = mne.preprocessing.oversampled_temporal_projection(raw, 6)
    assert relative_error(ms.oversampled_temporal_projection(raw, 6), expected) < 1e-8


def test_otp_on_channels_of_mixed_types(neuromag):
    neuromag.info["bads"] = ["MEG0113"]
    picks = neuromag.ch_names[:60] + neuromag.ch_names[-3:-1]
    expected = mne.preprocessing.oversampled_temporal_projection(neuromag, 0.4, picks)
    actual = ms.oversampled_temporal_projection(neuromag, 0.4, picks)
    for ours, theirs in zip(actual.get_data(), expected.get_data(), strict=True):
        assert np.linalg.norm(ours - theirs) <= 1e-8 * np.linalg.norm(theirs)


def test_moments_are_those_of_mne(squid):
    basis, inverse, _, n_in = mne.preprocessing.compute_maxwell_basis(squid.raw.info)
    op = ms.fit_maxwell_operator(squid.raw.info)
    expected = inverse[:n_in] @ squid.raw.get_data()
    np.testing.assert_allclose(op.get_moments(squid.raw).std(1), expected.std(1), 1e-6)
    np.testing.assert_allclose(op.get_patterns(), basis[:, :n_in], rtol=1e-5, atol=1e-9)
