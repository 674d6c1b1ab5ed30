"""Foster's inverse against its equations, and in real rooms."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    declared_rank,
    head_centre,
    may_warn,
    relative_error,
    source_gain,
    sphere_forward,
    true_rank,
    with_samples,
)
from scoreboard import scenarios

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended
from mne_mssss.simulation import current_dipole_fields


@pytest.mark.parametrize("ext_order", [0, 3])
@pytest.mark.parametrize("diagonal", [False, True])
@may_warn(Known.BIAS)
def test_foster_is_equations_4_13_to_4_17(squid, ext_order, diagonal):
    raw = with_samples(squid.raw, squid.brain.get_data() + 1e-12)
    rng = np.random.default_rng(0)
    scale = np.where(np.array(raw.get_channel_types()) == "mag", 100.0, 1.0)[:, None]
    mixing = 3e-12 * (np.eye(306) + rng.normal(0, 0.03, (306, 306))) / scale
    raw._data += mixing @ rng.standard_normal(raw._data.shape)
    cov = mne.Covariance(mixing @ mixing.T, raw.ch_names, [], [], 1000)
    basis, inverse, _, n_in = mne.preprocessing.compute_maxwell_basis(
        raw.info, ext_order=ext_order
    )
    x = inverse @ raw.get_data()
    noise = np.diag(np.diag(cov.data)) if diagonal else cov.data
    s, mean = scale * basis, x.mean(axis=1, keepdims=True)
    b = np.cov(x) @ s.T @ np.linalg.inv(s @ np.cov(x) @ s.T + scale * noise * scale.T)
    expected = (
        basis[:, :n_in] @ (b @ (scale * raw.get_data()) + mean - b @ s @ mean)[:n_in]
    )
    clean = maxwell_filter_extended(
        raw, method="foster", noise_cov=cov, noise_diag=diagonal, ext_order=ext_order
    )
    assert relative_error(clean.get_data(), expected) < 1e-6


@may_warn(Known.BIAS)
def test_minimum_information_form_is_tikhonov(opm):
    basis, _, _, n_in = mne.preprocessing.compute_maxwell_basis(opm.raw.info)
    s = basis / np.linalg.norm(basis, axis=0)
    b = s.T @ np.linalg.inv(s @ s.T + 0.2**2 * np.eye(len(s)))
    op = ms.fit_maxwell_operator(opm.raw.info, method="foster", noise_ratio=0.2)
    assert relative_error(op.matrix, s[:, :n_in] @ b[:n_in]) < 1e-6


@may_warn(Known.BIAS)
def test_foster_takes_its_noise_in_order(opm, tmp_path):
    def matrix(**kwargs):
        return ms.fit_maxwell_operator(opm.raw, method="foster", **kwargs).matrix

    otp = ms.compute_sensor_noise_cov(opm.raw)
    sns = ms.compute_sensor_noise_cov(opm.raw, "sns")
    room = mne.compute_raw_covariance(opm.empty_room, tstep=None)
    otp.save(tmp_path / "otp-cov.fif")
    assert relative_error(matrix(), matrix(noise_cov=tmp_path / "otp-cov.fif")) < 1e-5
    assert relative_error(matrix(noise_cov="sns"), matrix(noise_cov=sns)) < 1e-5
    assert (
        relative_error(matrix(empty_room=opm.empty_room), matrix(noise_cov=room)) < 1e-3
    )
    assert relative_error(matrix(), matrix(noise_cov=room)) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vectorview_a", "vectorview_b", "cerca"])
@may_warn(Known.BIAS, Known.GROWTH, Known.NOISE_GAIN)
def test_foster_is_no_worse_than_sss_in_real_rooms(name):
    case = scenarios.make_recorded(name)
    foster, sss = (
        case.score(maxwell_filter_extended(case.raw, method=x).get_data())
        for x in ("foster", "sss")
    )
    assert foster > sss - 0.5
    assert (
        source_gain(ms.fit_maxwell_operator(case.raw, method="foster"), case.raw.info)
        > 0.5
    )


@may_warn(Known.LOSS, Known.BIAS)
def test_foster_without_noise_is_least_squares(squid):
    field = current_dipole_fields(
        squid.raw.info, [0, 0.03, 0.08], [1e-8, 0, 0], [0, 0, 0.04]
    )
    raw = with_samples(squid.raw, field * np.sin(20 * squid.raw.times))
    foster, sss = (maxwell_filter_extended(raw, method=x) for x in ("foster", "sss"))
    assert relative_error(foster, sss) < 1e-3


@may_warn(Known.BIAS)
def test_foster_from_a_baseline(opm):
    samples = opm.empty_room.get_data() + opm.brain.get_data() * (opm.raw.times > 8)
    raw = with_samples(opm.raw, samples)
    cov = mne.compute_raw_covariance(raw, tmax=8, tstep=None)
    given = ms.fit_maxwell_operator(raw, method="foster", noise_cov=cov)
    own = ms.fit_maxwell_operator(raw, method="foster", baseline=(None, 8))
    assert relative_error(own.matrix, given.matrix) < 0.01


@may_warn(Known.LOSS, Known.BIAS)
def test_foster_warns_of_noise_as_large_as_the_signal(opm):
    maxwell_filter_extended(opm.raw, method="foster", empty_room=opm.empty_room)
    own = mne.compute_raw_covariance(opm.raw)
    with pytest.warns(RuntimeWarning, match="as large as the signal"):
        maxwell_filter_extended(opm.raw, method="foster", noise_cov=own)


@pytest.mark.parametrize("low_pass", [15, 40])
@may_warn(Known.BIAS)
def test_foster_on_low_passed_data_is_no_worse_than_sss(squid, low_pass):
    raw, brain = (x.copy().filter(None, low_pass) for x in (squid.raw, squid.brain))
    foster, sss = (maxwell_filter_extended(raw, method=x) for x in ("foster", "sss"))
    assert relative_error(foster, brain) < 1.1 * relative_error(sss, brain)


@may_warn(Known.LOSS, Known.BIAS)
def test_foster_with_a_forward_as_prior(opm):
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(opm.raw.info, centre + 0.03 * np.eye(3), centre)
    rng = np.random.default_rng(0)
    signal = forward["sol"]["data"] @ rng.normal(0, 1e-8, (9, opm.raw.n_times))
    raw = with_samples(opm.raw, signal + rng.normal(0, 2e-13, signal.shape))
    known, plain = (
        maxwell_filter_extended(raw, method="foster", prior=x) for x in (forward, None)
    )
    errors = [relative_error(x.get_data(), signal) for x in (known, plain)]
    assert errors[0] < errors[1] / 1.5
    assert declared_rank(known) == true_rank(known) == 6  # radial dipoles are silent


@pytest.mark.parametrize("argument", ["noise_cov", "empty_room"])
@may_warn(Known.BIAS, Known.LOSS)
def test_the_noise_of_an_average_falls_with_its_trials(opm, argument):
    cov = mne.compute_raw_covariance(opm.empty_room)
    lower = cov.copy()
    lower["data"] = cov.data / 25
    single, average = (
        ms.fit_maxwell_operator(
            mne.EvokedArray(opm.raw.get_data(), opm.raw.info, nave=count),
            method="foster",
            **{argument: noise},
        )
        for count, noise in ((1, lower), (25, cov))
    )
    assert relative_error(average.matrix, single.matrix) < 1e-6
