"""Every typed argument is obeyed, in every form that it may take."""

import inspect

import mne
import numpy as np
import pytest
from helpers import CTF, KIT, Known, may_warn, relative_error, with_samples

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


@may_warn(Known.BIAS, Known.CLOSE_SPACES, Known.NOISE_GAIN, Known.LOSS)
@pytest.mark.parametrize(
    "kwargs",
    [
        {"method": "iterative"},
        {"method": "foster", "noise_ratio": 0.1},
        {"solver": "learned"},
    ],
    ids=str,
)
def test_typed_bad_condition_is_obeyed(squid, kwargs):
    raw = squid.raw.copy().pick("mag")
    kwargs = kwargs | {"int_order": 8, "regularize": None}
    with pytest.raises(RuntimeError, match="badly conditioned"):
        ms.fit_maxwell_operator(raw, **kwargs, bad_condition="error")
    with pytest.warns(RuntimeWarning, match="badly conditioned"):
        ms.fit_maxwell_operator(raw, **kwargs, bad_condition="warning")
    assert ms.fit_maxwell_operator(raw, **kwargs).rank > 10


@pytest.mark.parametrize("solver", ["pinv", "iterative", "foster", "learned"])
@may_warn(Known.LOSS)
def test_order_of_the_origins_does_not_matter(opm, solver):
    origins = np.array([[0, -0.01, 0.05], [0, 0.035, 0.05]])
    dipole = mne.Dipole([0.0], [[0.04, 0.01, 0.07]], [1.0], [[0, 1.0, 0]], [100.0])
    kwargs = {"basis": "multi", "solver": solver}
    kwargs |= {"prior": dipole} if solver == "foster" else {}
    first, second = (
        ms.fit_maxwell_operator(opm.raw, **kwargs, origin=x).matrix
        for x in (origins, origins[::-1])
    )
    assert relative_error(first, second) < 1e-6


def test_destination_in_every_form(opm, tmp_path):
    other = opm.raw.copy().crop(0, 2)
    pose = other.info["dev_head_t"]
    pose["trans"][:3, 3] += 0.004
    with other.info._unlock():  # as in CTF files, where it comes first
        other.info["ctf_head_t"] = mne.Transform("ctf_head", "head")
    epochs = mne.make_fixed_length_epochs(other)
    epochs.save(tmp_path / "a-epo.fif")
    mne.write_trans(tmp_path / "a-trans.fif", mne.transforms.invert_transform(pose))
    files = [other.save(tmp_path / "a_raw.fif.gz")[0], *tmp_path.glob("a-*.fif")]
    expected = maxwell_filter_extended(opm.raw, destination=pose)
    for form in (other, other.info, epochs, *files):
        actual = maxwell_filter_extended(opm.raw, destination=form)
        assert relative_error(actual, expected) < 1e-5
    with pytest.raises(ValueError, match="no head position"):
        maxwell_filter_extended(opm.raw, destination=opm.empty_room)


@may_warn(Known.FAR_MOVE, Known.GROWTH, Known.NOISE_GAIN)
@pytest.mark.parametrize("name", [KIT, CTF])
def test_destination_from_another_systems_file(opm, data, name):
    file = data / name
    moved = maxwell_filter_extended(opm.raw, destination=file).info["dev_head_t"]
    np.testing.assert_allclose(
        moved["trans"], mne.io.read_raw(file).info["dev_head_t"]["trans"]
    )


@pytest.mark.parametrize(
    ("name", "file"),
    [("calibration", "sss_cal_3053.dat"), ("cross_talk", "ct_sparse.fif")],
)
def test_channels_missing_from_the_data_are_warned_of(vectorview, data, name, file):
    vectorview.drop_channels(["MEG0113"])
    with pytest.warns(RuntimeWarning, match="not in the data: MEG ?0113"):
        maxwell_filter_extended(vectorview, **{name: data / "neuromag" / file})


@pytest.mark.parametrize("low_pass", [None, 60])
def test_tsss_survives_an_svd_that_does_not_converge(opm, low_pass, monkeypatch):
    near = ms.simulation.magnetic_dipole_fields(opm.raw.info, [0, 0.11, 0], [0, 0, 1])
    artefact = 3e-11 * near / abs(near).max() * np.sin(40 * opm.raw.times)
    raw = with_samples(opm.raw, opm.raw.get_data() + artefact).filter(None, low_pass)
    expected = maxwell_filter_extended(raw, st_duration=10)

    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    actual = maxwell_filter_extended(raw, st_duration=10)
    assert relative_error(actual, expected) < 1e-6


FLAGS = [
    name
    for name, x in inspect.signature(ms.maxwell_filter_extended).parameters.items()
    if x.annotation in (bool, bool | None)
]


@pytest.mark.parametrize("name", FLAGS)
def test_a_flag_is_true_or_false(opm, name):
    assert len(FLAGS) >= 10
    method = "auto" if name == "follow_time" else "foster"
    for value in ["no", 0.5, 2, *[None] * name.startswith(("st_", "keep"))]:
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            ms.maxwell_filter_extended(opm.raw, method=method, **{name: value})


def test_a_flag_may_be_zero_or_one(opm):
    raw = opm.raw.copy().crop(0, 1)
    raw.info["bads"] = raw.ch_names[:1]
    kept = [ms.maxwell_filter_extended(raw, keep_bads=x).info["bads"] for x in (0, 1)]
    assert kept == [[], raw.info["bads"]]


def test_the_word_no_overwrites_nothing(opm, tmp_path):
    (file := tmp_path / "a-maxwell.h5").write_text("mine")
    with pytest.raises(TypeError, match="overwrite must be True or False"):
        ms.fit_maxwell_operator(opm.raw.info).save(file, overwrite="no")
    assert file.read_text() == "mine"
