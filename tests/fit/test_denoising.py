"""Sensor noise and bad channels."""

import mne
import numpy as np
import pytest
from helpers import Known, may_warn, relative_error, score, with_samples

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


def test_sensor_noise_is_found_and_suppressed(opm):
    rng = np.random.default_rng(0)
    level = 1e-13 * rng.lognormal(0, 0.3, (120, 1))
    signal = rng.normal(0, 1e-12, (120, 4)) @ rng.standard_normal((4, opm.raw.n_times))
    raw = with_samples(opm.raw, signal + level * rng.standard_normal(signal.shape))
    for method in ("otp", "sns"):
        cov = ms.compute_sensor_noise_cov(raw, method, diag=True)
        np.testing.assert_allclose(np.sqrt(cov.data), level[:, 0], rtol=0.12)
    before = relative_error(raw.get_data(), signal)
    for count in (None, 40):
        clean = ms.sensor_noise_suppression(raw, n_neighbors=count)
        assert relative_error(clean.get_data(), signal) < before / 2
    centred = raw.get_data() - raw.get_data().mean(axis=1, keepdims=True)
    fitted = np.linalg.lstsq(centred[1:].T, centred[0], rcond=None)[0] @ centred[1:]
    first = ms.sensor_noise_suppression(raw).get_data()[0]
    assert relative_error(first - first.mean(), fitted) < 1e-8


@pytest.mark.parametrize("array", ["opm", "squid"])
@pytest.mark.parametrize("low_pass", [None, 40])
def test_bad_channels_are_found(array, low_pass, request):
    raw = request.getfixturevalue(array).raw.copy()
    names = raw.ch_names
    assert ms.find_bad_channels(raw) == ([], [])
    raw._data[10] += np.random.default_rng(0).normal(
        0, 3e-12 if array == "opm" else 8e-11, raw.n_times
    )
    raw.filter(None, low_pass)
    raw._data[20] = 3e-12
    raw._data[30] = raw._data[30].clip(max=np.median(raw._data[30]))
    noisy, flat, scores = ms.find_bad_channels(raw, return_scores=True)
    assert (noisy, flat) == ([names[10]], [names[20], names[30]])
    assert scores["scores_noisy"].shape == (len(names), len(scores["bins"]))
    assert np.all(scores["scores_noisy"][10] > scores["limits_noisy"][10])


@pytest.mark.parametrize("method", ["foster", "auto"])
@may_warn(Known.BIAS)
def test_flat_channel_breaks_no_inverse(opm, method):
    raw, room = opm.raw.copy(), opm.empty_room.copy()
    raw._data[4], raw._data[9], room._data[12] = 0.0, 1.1e-9, 0.0
    with pytest.warns(RuntimeWarning, match="flat channels"):
        clean = maxwell_filter_extended(raw, method=method, empty_room=room)
    usual = maxwell_filter_extended(opm.raw, method=method, empty_room=opm.empty_room)
    assert score(opm, clean) > opm.score(usual) - 1.5
    denoised = ms.oversampled_temporal_projection(raw).get_data()
    assert np.isfinite(denoised).all() and not denoised[4].any()
    assert np.isfinite(ms.compute_sensor_noise_cov(raw).data).all()


@may_warn(Known.BIAS)
def test_otp_covariance_is_equation_4_5(opm):
    """N is the covariance of the recording minus its OTP, here MNE's, in one window."""
    raw = opm.raw.copy().crop(0, 7.996).pick(range(45))
    denoised = mne.preprocessing.oversampled_temporal_projection(raw, raw.n_times / 250)
    expected = np.cov(raw.get_data() - denoised.get_data())
    assert relative_error(ms.compute_sensor_noise_cov(raw).data, expected) < 1e-6
    given = mne.Covariance(expected, raw.ch_names, [], [], raw.n_times - 1)
    own, theirs = (
        ms.fit_maxwell_operator(raw, method="foster", int_order=4, **kwargs).matrix
        for kwargs in ({"noise_diag": False}, {"noise_cov": given})
    )
    assert relative_error(own, theirs) < 1e-5
