"""find_bad_channels_maxwell gives MNE's scores, and works where MNE does not."""

import mne
import numpy as np
import pytest
from helpers import may_warn, simulate, wandering

import mne_mssss as ms


def spoilt(raw, noisy, size):
    raw, rng = raw.copy().load_data(), np.random.default_rng(0)
    raw._data[noisy] += size * rng.standard_normal((len(noisy), raw.n_times))
    return raw


def assert_like_mne(raw, **arguments):
    *expected, theirs = mne.preprocessing.find_bad_channels_maxwell(
        raw, return_scores=True, **arguments
    )
    *actual, ours = ms.find_bad_channels_maxwell(raw, return_scores=True, **arguments)
    assert actual == expected and ours.keys() == theirs.keys()
    for name, values in theirs.items():
        if name.startswith("ch_"):
            np.testing.assert_array_equal(ours[name], values)
        else:
            floor = 1e-4 if name == "scores_noisy" else 1e-20
            np.testing.assert_allclose(ours[name], values, 1e-5, floor, err_msg=name)
    return actual


@pytest.mark.parametrize("case", ["plain", "broken", "moving"])
def test_scores_are_mnes(case):
    raw = simulate(
        ms.simulation.make_opm_array("triaxial", 44), 9, interference=1e-12
    ).raw
    raw = spoilt(raw, [5, 60], np.array([[1e-10], [1e-11]]))
    raw._data[11], raw._data[30, 600:900], raw.info["bads"] = 0, 0, [raw.ch_names[2]]
    arguments = {"duration": 2, "min_count": 2, "limit": 4.5}
    if case == "broken":
        raw.annotations.append([2.5, 5], [0.3, 0], ["bad_acq_skip", "edge"])
    if case == "moving":
        arguments |= {"head_pos": wandering(raw, 2), "h_freq": None, "duration": 4}
    noisy, flat = assert_like_mne(raw, **arguments)
    assert noisy == [raw.ch_names[k] for k in (5, 60)] and flat == [raw.ch_names[11]]


def test_real_recordings(vectorview, data):
    files = {"calibration": "sss_cal_3053.dat", "cross_talk": "ct_sparse.fif"}
    files = {name: data / "neuromag" / x for name, x in files.items()}
    raw = spoilt(vectorview, [vectorview.ch_names.index("MEG0113")], 1e-9)
    assert (
        "MEG0113" in assert_like_mne(raw, duration=0.5, origin=(0, 0, 0.04), **files)[0]
    )
    ctf = mne.io.read_raw(
        data / "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
    )
    # Under the usual limit, two reference sensors tie for the worst.
    assert_like_mne(
        ctf, duration=ctf.times[-1] / 2, origin=(0, 0, 0.04), h_freq=100, limit=20
    )


@pytest.mark.parametrize(("axes", "count"), [("dual", 34), ("radial", 30)])
def test_arrays_that_mne_refuses(axes, count):
    raw = simulate(ms.simulation.make_opm_array(axes, count), 30).raw
    assert ms.find_bad_channels_maxwell(raw) == ([], [])
    raw = spoilt(raw, [3, 4, 20], 4e-12)
    raw._data[9] = 1e-12
    with pytest.raises(ValueError, match="Number of requested bases"):
        mne.preprocessing.find_bad_channels_maxwell(raw)
    names = np.array(raw.ch_names)
    assert ms.find_bad_channels_maxwell(raw) == (list(names[[3, 4, 20]]), [names[9]])
    with pytest.raises(ValueError, match="Lower duration"):
        ms.find_bad_channels_maxwell(raw, duration=60)


@pytest.mark.parametrize("kind", ["squid", "opm"])
@pytest.mark.parametrize("value", [0.0, np.nan])
@may_warn("Most channels are flat")
def test_the_search_goes_on_after_dropouts(kind, value, request):
    raw = request.getfixturevalue(kind).raw.copy()
    raw._data[8] += (
        30 * raw._data[8].std() * np.random.default_rng(0).normal(size=raw.n_times)
    )
    raw._data += 50 * raw._data.std(
        axis=1, keepdims=True
    )  # so that a dropout is a step
    for start in (100, raw.n_times // 2):
        raw._data[:, start : start + 250] = value
        if np.isnan(value):
            raw.annotations.append(
                start / raw.info["sfreq"], 250 / raw.info["sfreq"], "BAD_gap"
            )
    assert ms.fit_maxwell_operator(raw, auto_bad=True).bads == [raw.ch_names[8]]
    assert not ms.fit_maxwell_operator(raw, auto_bad=True, bad_limit=1e6).bads
