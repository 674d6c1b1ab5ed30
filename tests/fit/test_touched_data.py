"""Applied projectors, reference OPMs, unequal axes, and channels of NaN."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    declared_rank,
    epochs_of,
    may_warn,
    preset,
    relative_error,
    said,
    score,
    simulate,
    true_rank,
    with_samples,
)
from mne.io.constants import FIFF

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


def room_projectors(case):
    return mne.compute_proj_raw(case.empty_room, n_mag=4, n_grad=4, meg="combined")


@pytest.mark.parametrize(
    "method",
    [
        "sss",
        "esss",
        "msss",
        "amm",
        "foster",
        pytest.param("auto", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("kind", ["HFC", "SSP"])
@may_warn(Known.BIAS)
def test_applied_projectors_do_no_harm(opm, method, kind):
    is_hfc = kind == "HFC"
    hfc = mne.preprocessing.compute_proj_hfc(opm.raw.info)
    raw = opm.raw.copy().add_proj(hfc if is_hfc else room_projectors(opm)).apply_proj()
    plain = maxwell_filter_extended(opm.raw, **preset(method, opm))
    clean = maxwell_filter_extended(raw, **preset(method, opm))
    assert opm.score(clean) > opm.score(plain) - 1
    if is_hfc and method in ("sss", "msss"):  # uniform fields are external anyway
        assert relative_error(clean, plain) < 1e-3
    assert declared_rank(clean) == true_rank(clean)


def test_projected_data_give_what_the_same_patterns_as_interference_give(squid):
    projs = room_projectors(squid)
    raw = squid.raw.copy().add_proj(projs).apply_proj()
    expected = maxwell_filter_extended(squid.raw, ext_patterns=projs)
    assert relative_error(maxwell_filter_extended(raw), expected) < 1e-3


def test_an_operator_takes_epochs_and_covariances_with_applied_projectors(squid):
    op = ms.fit_maxwell_operator(squid.raw.info)
    raw = squid.raw.copy().add_proj(room_projectors(squid))
    brain = epochs_of(squid.brain, baseline=None, preload=True).average()
    plain, projected = (
        epochs_of(raw, baseline=None, proj=proj, preload=True) for proj in (False, True)
    )
    errors = [relative_error(op.apply(x).average(), brain) for x in (plain, projected)]
    assert errors[1] < min(1.1 * errors[0], 0.7)
    raw.apply_proj()
    of_output = mne.compute_raw_covariance(op.apply(raw))["data"]
    filtered = op.apply(mne.compute_raw_covariance(raw))["data"]
    assert relative_error(filtered, of_output) < 1e-6


def test_a_projector_that_took_brain_signal_is_named(opm):
    raw = opm.raw.copy().add_proj(mne.compute_proj_raw(opm.brain, n_mag=1)).apply_proj()
    assert "no filter can bring back" in said(lambda: ms.fit_maxwell_operator(raw))[1]


@pytest.fixture(scope="module")
def with_references():
    """Return a radial helmet with three triaxial sensors 25 cm from its centre."""
    helmet = ms.simulation.make_opm_array("radial", 100)
    names = [f"REF{k} {axis}" for k in range(3) for axis in "XYZ"]
    info = mne.create_info(helmet.ch_names + names, helmet["sfreq"], "mag")
    places = [[0.24, 0, 0.08], [-0.12, 0.2, 0.1], [-0.1, -0.2, 0.12]]
    locs = [ch["loc"] for ch in helmet["chs"]]
    locs += [
        np.r_[x, np.roll(np.eye(3), 2 - k, 0).ravel()] for x in places for k in range(3)
    ]
    for ch, loc in zip(info["chs"], locs, strict=True):
        ch.update(loc=loc.copy(), coil_type=helmet["chs"][0]["coil_type"])
    with info._unlock():
        info.update(dig=helmet["dig"], dev_head_t=helmet["dev_head_t"])
    return said(lambda: simulate(info, 10))[0], helmet.ch_names


@pytest.mark.parametrize(
    "is_typed", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_references_tell_a_radial_array_what_is_outside(with_references, is_typed):
    case, around = with_references
    raw, brain = case.raw.copy(), case.brain.get_data(around)
    for ch in raw.info["chs"][100:] * is_typed:
        ch["kind"] = FIFF.FIFFV_REF_MEG_CH
    without = said(
        lambda: maxwell_filter_extended(raw, method="auto", ignore_ref=True)
    )[0]
    clean, words = said(lambda: maxwell_filter_extended(raw, method="auto"))
    assert ("used as reference sensors" in words) != is_typed
    assert not clean.info["bads"]
    errors = [relative_error(x.get_data(around), brain) for x in (clean, without)]
    assert errors[0] < errors[1] / 2


@pytest.fixture(scope="module")
def noisy_axis(opm):
    """Return data in which every Z axis has five times the noise, and OPM009 Z more."""
    data, rng = opm.raw.get_data(), np.random.default_rng(1)
    data[2::3] += 5 * 15e-15 * np.sqrt(125) * rng.standard_normal(data[2::3].shape)
    data[26] += 50 * 15e-15 * np.sqrt(125) * rng.standard_normal(data.shape[1])
    return with_samples(opm.raw, data)


@pytest.mark.parametrize("pattern", ["OPM{:03d} {}", "G2-A{}-{}", "s{}_b{}", None])
def test_a_noisier_axis_is_no_fault(noisy_axis, pattern):
    raw = noisy_axis.copy()
    names = [
        pattern.format(k // 3 + 1, "XYZ"[k % 3]) if pattern else f"MEG{k:03d}"
        for k in range(120)
    ]
    raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
    assert ms.find_bad_channels(raw) == ([names[26]], [])


@pytest.mark.slow
def test_auto_suspects_no_sensor_for_its_axis(noisy_axis):
    op = ms.fit_maxwell_operator(noisy_axis, method="auto")
    assert op.findings.suspect_channels == ["OPM009 Z"]


@pytest.mark.parametrize("find", [ms.find_bad_channels, ms.find_bad_channels_maxwell])
def test_a_channel_of_nan_is_found_bad(opm, find):
    raw = opm.raw.copy()
    raw[7] = np.nan
    assert find(raw)[1] == ["OPM003 Y"]


@pytest.mark.parametrize("at", range(3))
def test_a_channel_of_nan_is_reconstructed(opm, at):
    *runs, room = recordings = [opm.raw.copy(), opm.raw.copy(), opm.empty_room.copy()]
    recordings[at][7] = np.nan
    with pytest.warns(RuntimeWarning, match="that are NaN: OPM003 Y"):
        cleans = ms.maxwell_filter_runs(runs, method="esss", empty_room=room)
    assert score(opm, cleans[1]) > 1
