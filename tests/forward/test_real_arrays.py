"""Recordings as labs have them must simply work."""

import shutil

import mne
import numpy as np
import pytest
from helpers import (
    METHODS,
    Known,
    assert_brain_passes,
    declared_rank,
    every_method,
    half_of_the_pairs,
    matrix_rank,
    may_warn,
    preset,
    relative_error,
    score,
    simulate,
    true_rank,
    with_projectors,
    with_samples,
    without_head,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


def moved_array(raw, seed, keep_head):
    """Describe the same sensors in a device frame that is turned and far away."""
    raw, change = raw.copy(), np.eye(4)
    change[:3, :3] = Rotation.random(None, seed).as_matrix()
    change[:3, 3] = np.random.default_rng(seed).normal(0, 0.3, 3)
    for ch in raw.info["chs"]:
        ch["loc"] = (ch["loc"].reshape(4, 3) @ change[:3, :3].T).ravel()
        ch["loc"][:3] += change[:3, 3]
    if keep_head:
        pose = raw.info["dev_head_t"]["trans"] @ np.linalg.inv(change)
        raw.info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return raw


@pytest.mark.slow
@half_of_the_pairs(
    ("method", "kind"), METHODS, ["no shape", "fiducials", "no transform", "MRI frame"]
)
@may_warn(Known.BIAS)
def test_without_a_head(opm, method, kind, caplog):
    raw = opm.raw.copy()
    if kind == "fiducials":
        with raw.info._unlock():
            raw.info["dig"] = raw.info["dig"][:3]
    elif kind == "no shape":
        raw.info = without_head(raw.info)
    else:
        raw = moved_array(raw, 0, keep_head=False)
        raw.info = without_head(
            raw.info, "dig", *["dev_head_t"] * (kind == "no transform")
        )
    kwargs = preset(method, opm)
    with mne.utils.catch_logging("info") as log:
        clean = maxwell_filter_extended(raw, **kwargs)
    assert "The head is a template fitted to the" in log.getvalue()
    assert (
        score(opm, clean) > opm.score(maxwell_filter_extended(opm.raw, **kwargs)) - 2.5
    )


@pytest.mark.slow
@every_method
@may_warn(Known.NO_BRAIN, Known.BIAS, Known.FEW_SAMPLES, Known.LOSS)
def test_empty_room_on_its_own(data, method):
    raw = mne.io.read_raw_fif(data / "neuromag/141027_cropped_90Hz_raw.fif")
    room = {"empty_room": raw} if method == "esss" else {}
    calibration = data / "neuromag/141027.dat"
    clean, op = maxwell_filter_extended(
        raw, method=method, calibration=calibration, **room, return_operator=True
    )
    assert_brain_passes(op, raw.info)
    assert clean.get_data("mag").std(1).mean() < raw.get_data("mag").std(1).mean() / 10


def test_device_origin_outside_the_helmet(opm):
    raw = moved_array(opm.raw, 1, keep_head=True)
    with pytest.warns(RuntimeWarning, match="outside the helmet"):
        clean = maxwell_filter_extended(raw, coord_frame="meg")
    assert score(opm, clean) > opm.score(maxwell_filter_extended(opm.raw)) - 2


@every_method
@may_warn(Known.BIAS, Known.LOSS, Known.NO_BRAIN)
def test_fil_channels_without_a_position(data, method, tmp_path):
    table = data / "opm/fil/sub-noise_ses-001_task-noise220622_run-001_channels.tsv"
    for file in table.parent.iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    count = len(next(tmp_path.glob("*channels.tsv")).read_text().split("\n")[1:-1])
    binary = tmp_path / "sub-noise_ses-001_task-noise220622_run-001_meg.bin"
    np.random.default_rng(0).normal(0, 500, (3000, count)).astype(">f4").tofile(binary)
    raw = mne.io.read_raw_fil(binary, verbose="error")
    meg = [raw.info["chs"][pick] for pick in mne.pick_types(raw.info, meg=True)]
    lost = [ch["ch_name"] for ch in meg if not np.nan_to_num(ch["loc"]).any()]
    room = {"empty_room": raw} if method == "esss" else {}
    with pytest.warns(RuntimeWarning, match="passed through"):
        clean = maxwell_filter_extended(raw, method=method, **room)
    assert len(lost) == 6 and clean.info["bads"] == lost
    np.testing.assert_array_equal(clean.get_data(lost), raw.get_data(lost))
    assert declared_rank(clean) == true_rank(clean)


@pytest.mark.slow
@every_method
@may_warn(Known.BIAS)
def test_unplaced_sensors_and_ignored_references_are_never_used(opm, method):
    raw, lost = opm.raw.copy(), opm.raw.ch_names[:4]
    chs = raw.info["chs"]
    chs[0]["loc"][:], chs[1]["loc"][:] = np.nan, 0
    chs[2]["loc"][:3] += [0, -0.1, 0.2]
    chs[3]["loc"][:3] += [0.3, 0, 0]
    kwargs = preset(method, opm) | {"ignore_ref": True}
    if "empty_room" in kwargs:
        kwargs["empty_room"] = opm.empty_room.copy().drop_channels(lost)
    with pytest.warns(RuntimeWarning, match="have no position on the head"):
        clean = maxwell_filter_extended(raw, **kwargs)
    expected = maxwell_filter_extended(raw.copy().drop_channels(lost), **kwargs)
    assert clean.info["bads"] == lost
    np.testing.assert_array_equal(clean.get_data(lost), raw.get_data(lost))
    assert relative_error(clean.get_data(expected.ch_names), expected.get_data()) < 1e-9
    assert declared_rank(clean) == true_rank(clean)


@every_method
@may_warn(Known.BIAS)
def test_custom_coil(opm, method, tmp_path):
    file = tmp_path / "coil_def.dat"
    lines = ['1 9999 2 1 3e-03 0.0 "Test OPM"', "1.0 0.0 0.0 0.0 0.0 0.0 1.0"]
    file.write_text("\n".join(lines) + "\n")
    raw = opm.raw.copy()
    for ch in raw.info["chs"]:
        ch["coil_type"] = 9999
    kwargs = preset(method, opm)
    with pytest.raises(ValueError, match="use_coil_def"):
        maxwell_filter_extended(raw, **kwargs)
    with mne.use_coil_def(file):
        lazy = maxwell_filter_extended(raw, **kwargs, preload=False)
    assert (
        score(opm, lazy) > opm.score(maxwell_filter_extended(opm.raw, **kwargs)) - 0.5
    )


def test_old_magnetometer_types(vectorview):
    expected = maxwell_filter_extended(vectorview)
    for ch in vectorview.info["chs"][2:306:3]:
        ch.update(coil_type=FIFF.FIFFV_COIL_VV_MAG_T1, cal=4.14e-11)
    clean = maxwell_filter_extended(vectorview)
    assert relative_error(clean, expected) < 1e-12
    assert clean.info["chs"][2]["coil_type"] == FIFF.FIFFV_COIL_VV_MAG_T3


@pytest.mark.slow
@half_of_the_pairs(
    ("method", "picks"), METHODS, ["triplet off", "mag", "grad", "reversed"]
)
@may_warn(
    Known.NO_BRAIN,
    Known.BIAS,
    Known.CLOSE_SPACES,
    Known.FEW_SAMPLES,
    Known.GROWTH,
    Known.LOW_ORDER,
    Known.NOISE_GAIN,
    Known.NOT_IN_DATA,
    Known.LOSS,
)
def test_fewer_channels_than_the_calibration(vectorview, data, method, picks):
    files = {
        "calibration": data / "neuromag/sss_cal_3053.dat",
        "cross_talk": data / "neuromag/ct_sparse.fif",
    }
    room = {"empty_room": vectorview.copy()} if method == "esss" else {}
    names = {
        "triplet off": vectorview.ch_names[3:],
        "reversed": vectorview.ch_names[::-1],
    }
    raw = vectorview.pick(names.get(picks, picks))
    raw.rename_channels(lambda name: name.replace("MEG", "MEG "))
    clean, op = maxwell_filter_extended(
        raw, method=method, **files, **room, return_operator=True
    )
    # On radial sensors alone, eSSS's patterns imitate up to half of a dipole's field.
    assert_brain_passes(
        op, raw.info, 0.4 if (method, picks) == ("esss", "mag") else None
    )
    assert declared_rank(clean) == true_rank(clean)
    if "mag" in raw:
        assert clean.get_data("mag").std(1).mean() < raw.get_data("mag").std(1).mean()
    if "eeg" in raw:
        np.testing.assert_array_equal(clean.get_data("eeg"), raw.get_data("eeg"))


def test_kit_references_pass_through(data):
    raw = mne.io.read_raw(
        data / "other_systems/Example_PQA160C_1001-export_anonymyze.con"
    )
    clean = maxwell_filter_extended(raw)
    np.testing.assert_array_equal(clean.get_data("ref_meg"), raw.get_data("ref_meg"))


@pytest.mark.slow
@every_method
@may_warn(Known.BIAS, Known.NOISE_GAIN, Known.SPARSE_HEAD)
def test_ctf_at_grade_three(data, method):
    raw = mne.io.read_raw(
        data / "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
    )
    room = {"empty_room": raw.copy()} if method == "esss" else {}
    op = ms.fit_maxwell_operator(
        raw.apply_gradient_compensation(3), method=method, **room
    )
    uniform = np.zeros((raw.info["nchan"], 1))
    picks = mne.pick_types(raw.info, meg=True, ref_meg=True)
    uniform[picks] = ms.simulation.magnetic_dipole_fields(
        raw.info, [0, 0, 900], [1, 1, 1]
    )
    field = with_samples(raw.copy().apply_gradient_compensation(0), uniform)
    left = (
        op.apply(field.apply_gradient_compensation(3)).get_data(picks)[:, 0] - op.offset
    )
    assert np.abs(left).max() < 0.3 * np.abs(field.get_data("mag")).max()
    assert_brain_passes(op, raw.info)


@every_method
@pytest.mark.parametrize(
    ("axes", "count", "part"),
    [("triaxial", 10, 1), ("dual", 45, 1), ("triaxial", 90, 0.2)],
)
@may_warn(Known.LOSS, Known.BIAS, Known.LOW_ORDER, Known.NOISE_GAIN)
def test_small_and_partial_arrays(method, axes, count, part):
    info = ms.simulation.make_opm_array(axes, count)
    nearest = np.argsort([ch["loc"][0] for ch in info["chs"]])[
        : int(part * info["nchan"])
    ]
    case = simulate(mne.pick_info(info, np.sort(nearest)), 8)
    clean = maxwell_filter_extended(case.raw, **with_projectors(method, case))
    assert score(case, clean) > case.score(case.raw) + 10
    assert declared_rank(clean) == matrix_rank(
        clean.get_data() - clean.get_data().mean(1, keepdims=True), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("sss", r"amplifies sensor noise \d"),
        ("iterative", r"within \d.*° of each other"),
    ],
)
@may_warn(Known.BIAS, Known.CLOSE_SPACES)
def test_radial_array_is_warned_of(method, message):
    info = ms.simulation.make_squid_array()
    info = mne.pick_info(info, mne.pick_types(info, "mag"))
    with pytest.warns(RuntimeWarning, match=message):
        ms.fit_maxwell_operator(info, method=method)


@pytest.mark.slow
@every_method
@settings(max_examples=2)
@given(seed=st.integers(1, 2**31), size=st.sampled_from([1e-3, 1e4]))
@may_warn(Known.BIAS)
def test_order_frame_and_scale_do_not_matter(opm, method, seed, size):
    def changed(raw, keep_head):
        raw = moved_array(with_samples(raw, size * raw.get_data()), seed, keep_head)
        return raw.reorder_channels(
            np.random.default_rng(seed).permutation(raw.ch_names).tolist()
        )

    kwargs = preset(method, opm)
    expected = maxwell_filter_extended(opm.raw, **kwargs).get_data()
    if "empty_room" in kwargs:
        kwargs["empty_room"] = changed(opm.empty_room, keep_head=False)
    clean = maxwell_filter_extended(changed(opm.raw, keep_head=True), **kwargs)
    assert relative_error(clean.get_data(opm.raw.ch_names) / size, expected) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", [x for x in METHODS if x != "esss"])
@may_warn(Known.BIAS)
def test_frame_does_not_matter_without_a_head(opm, method):
    raw = opm.raw.copy()
    raw.info = without_head(raw.info, "dig", "dev_head_t")
    expected = maxwell_filter_extended(raw, method=method)
    actual = maxwell_filter_extended(
        moved_array(raw, 5, keep_head=False), method=method
    )
    assert relative_error(actual, expected) < 1e-4
