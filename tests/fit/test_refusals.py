"""Bad input gets an error that names the cause and the remedy."""

import mne
import numpy as np
import pytest
from helpers import METHODS, Known, may_warn, preset, wandering, with_samples

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"method": "tsss"}, "Unknown method 'tsss'. Choose one of 'sss'"),
        ({"method": "esss"}, "empty_room="),
        ({"origin": (0, 0, 40)}, r"millimetres.*\[0.0, 0.0, 0.04\]"),
        ({"origin": (0, 0.1, 0.2)}, "outside the helmet"),
        ({"origin": (0, 0)}, "three coordinates"),
        ({"origin": np.zeros((2, 3))}, 'method="msss"'),
        ({"method": "msss", "origin": (0, 0, 0.04)}, "2 to 8 origins, not 1"),
        ({"method": "msss", "origin": np.zeros((500, 3))}, "2 to 8 origins, not 500"),
        (
            {"method": "msss", "origin": [[0, 0, 0.04], [0, 0, 0.4]]},
            "outside the helmet",
        ),
        (
            {"method": "msss", "origin": np.zeros((2, 3)), "int_order": [8] * 3},
            "each origin",
        ),
        ({"int_order": 10**6}, "from 1 to 20"),
        ({"ext_order": 2.5}, "whole number"),
        ({"int_order": 12}, "more than the 120 good channels"),
        ({"st_duration": -1}, "above 0"),
        ({"st_only": True}, "needs st_duration"),
        ({"st_duration": 1, "st_correlation": 2}, "at most 1"),
        ({"mag_scale": "big"}, "mag_scale"),
        ({"destination": (0, 0, 40)}, "not in metres"),
        ({"destination": (0, 0, 0), "coord_frame": "meg"}, "head frame"),
        ({"head_pos": np.zeros((3, 7))}, r"shape \(n, 10\)"),
        ({"head_pos": np.zeros((3, 10))}, "must increase"),
        ({"head_pos": np.eye(10)[:1] * 99}, "after the recording ends"),
        ({"noise_cov": "otp"}, 'no meaning for the pinv solver.*method="foster"'),
        ({"threshold": 0.1}, "no meaning for the spherical basis"),
        ({"method": "foster", "noise_cov": "best"}, "Unknown noise_cov"),
        ({"method": "foster", "noise_cov": "baseline"}, r"end as baseline="),
        ({"method": "foster", "noise_ratio": 1, "noise_cov": "otp"}, "Leave noise_cov"),
        ({"method": "auto", "band_edges": [30, 4]}, "rising"),
        ({"method": "auto", "band_edges": [200]}, "Nyquist"),
        ({"method": "auto", "shrinkage": 2}, "at most 1"),
        ({"room_bands": [(1, 2)]}, "empty_room="),
        ({"ext_patterns": np.ones(7)}, r"shape \(120, n_patterns\)"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_bad_arguments(opm, kwargs, message):
    with pytest.raises(ValueError, match=message):
        maxwell_filter_extended(opm.raw, **kwargs)


def test_wrong_types(opm):
    with pytest.raises(TypeError, match=r"mne\.io\.read_raw"):
        maxwell_filter_extended("run_raw.fif")
    with pytest.raises(TypeError, match="Did you mean int_order"):
        ms.fit_maxwell_operator(opm.raw, in_order=6)
    with pytest.raises(ValueError, match="continuous recording"):
        maxwell_filter_extended(mne.make_fixed_length_epochs(opm.raw), st_duration=1)
    with pytest.raises(ValueError, match="before the Hilbert"):
        maxwell_filter_extended(opm.raw.copy().apply_hilbert())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@may_warn(Known.BIAS)
def test_non_finite_sample_is_named(opm, method, value):
    raw = opm.raw.copy()
    raw._data[4, 3100] = value
    with pytest.raises(ValueError, match=r"OPM002 Y .* at 12\.400 s.*BAD annotation"):
        maxwell_filter_extended(raw, **preset(method, opm))


@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.BIAS)
def test_data_that_cannot_be_filtered(opm, method):
    kwargs = preset(method, opm)
    projected = opm.raw.copy().add_proj(
        mne.preprocessing.compute_proj_hfc(opm.raw.info)
    )
    left = maxwell_filter_extended(projected, **kwargs).info["projs"]
    assert all(proj["desc"].startswith("Maxwell") for proj in left)
    eeg = mne.io.RawArray(np.ones((3, 9)), mne.create_info(3, 100, "eeg"))
    with pytest.raises(ValueError, match="no MEG channels"):
        maxwell_filter_extended(eeg, **kwargs)
    raw = opm.raw.copy()
    for ch in raw.info["chs"]:
        ch["loc"][:3] *= 1000
    with pytest.raises(ValueError, match="divide millimetres by 1000"):
        maxwell_filter_extended(raw, **kwargs)


def test_too_few_sensors(opm):
    with pytest.raises(ValueError, match="has only 9 MEG channels"):
        maxwell_filter_extended(opm.raw.copy().pick(range(9)))


@pytest.mark.parametrize(("factor", "words"), [(1e15, "in fT"), (1e-15, "twice")])
@pytest.mark.parametrize("as_room", [False, True])
def test_a_wrong_unit_is_named(opm, factor, words, as_room):
    wrong = with_samples(opm.empty_room, factor * opm.empty_room.get_data())
    raw, room = (opm.raw, wrong) if as_room else (wrong, None)
    with pytest.warns(RuntimeWarning, match=words):
        maxwell_filter_extended(raw, empty_room=room)


def test_an_operator_of_another_array_is_named(opm, squid):
    op = ms.fit_maxwell_operator(squid.raw.info)
    for inst in (opm.raw, mne.make_ad_hoc_cov(opm.raw.info)):
        with pytest.raises(ValueError, match=r"does not fit .* 306 MEG .* OPM001 X"):
            op.apply(inst)


def test_head_positions_in_millimetres(opm):
    positions = wandering(opm.raw, 3)
    positions[:, 4:7] *= 1000
    with pytest.raises(ValueError, match="divide millimetres"):
        maxwell_filter_extended(opm.raw, head_pos=positions)


@may_warn(Known.CLOSE_SPACES, Known.LOW_ORDER, Known.NOISE_GAIN)
def test_typed_values_are_never_overridden(opm):
    with pytest.raises(ValueError, match="Leave coord_frame out"):
        maxwell_filter_extended(opm.empty_room, coord_frame="head")
    info = ms.simulation.make_squid_array()
    info = mne.pick_info(info, mne.pick_types(info, "mag"))
    kwargs = {"origin": (0, 0, 0.04), "ext_order": 4}
    with pytest.raises(RuntimeError, match="badly conditioned"):
        ms.fit_maxwell_operator(info, **kwargs, int_order=7, regularize=None)
    with pytest.warns(RuntimeWarning, match="amplifies sensor noise"):
        typed = ms.fit_maxwell_operator(info, **kwargs, int_order=7)
    assert typed.noise_gain > 10 > ms.fit_maxwell_operator(info, **kwargs).noise_gain


def test_measurements_of_another_system(opm, squid, data):
    with pytest.raises(ValueError, match="another system"):
        maxwell_filter_extended(opm.raw, method="esss", empty_room=squid.empty_room)
    other = ms.simulation.make_opm_array("triaxial", 64)
    other = mne.io.RawArray(np.ones((192, 9)), other).pick(opm.raw.ch_names)
    with pytest.raises(ValueError, match="another system"):
        maxwell_filter_extended(opm.raw, method="auto", empty_room=other)
    with pytest.raises(RuntimeError, match="already been applied to the empty room"):
        maxwell_filter_extended(
            opm.raw, empty_room=maxwell_filter_extended(opm.empty_room)
        )
    for name, file in (
        ("calibration", "sss_cal_mgh.dat"),
        ("cross_talk", "ct_sparse.fif"),
    ):
        with pytest.raises(ValueError, match="another system"):
            maxwell_filter_extended(opm.raw, **{name: data / "neuromag" / file})


@pytest.mark.parametrize("name", ["noise_cov", "empty_room"])
def test_covariance_that_is_none(opm, name):
    cov = mne.compute_raw_covariance(opm.empty_room)
    cov["data"][0, 1] = cov["data"][1, 0] = 2 * cov["data"].max()
    with pytest.raises(ValueError, match="positive semi-definite"):
        maxwell_filter_extended(opm.raw, method="foster", **{name: cov})
