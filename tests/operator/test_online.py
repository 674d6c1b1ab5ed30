"""The live filter is causal, however the stream is cut, and survives a bad stream."""

import time
import uuid
import warnings

import mne
import numpy as np
import pytest
from conftest import skip_or_fail
from helpers import (
    added_at,
    cortical_burst,
    may_warn,
    passing_magnet,
    relative_error,
    said,
    wandering,
    with_samples,
)
from hypothesis import given
from hypothesis import strategies as st
from scoreboard.hazards import in_band

import mne_mssss as ms
from mne_mssss.simulation import add_hazards

LOST, GAP = ".* reported nothing", "The stream has a gap"


@pytest.fixture(scope="module")
def moving(minute):
    return add_hazards(minute, "movement", "heart")


@pytest.fixture(scope="module")
def op(moving):
    return ms.fit_maxwell_operator(moving.raw, method="auto")


@pytest.fixture(scope="module")
def troubled(moving):
    """Return 8 s with a jump, a stall, missing values, a gap and a passing magnet."""
    raw = moving.raw.copy().crop(0, 8, include_tmax=False)
    samples = added_at(raw, (2, passing_magnet(raw.info, 1))).get_data()
    samples[5, 130:] += 5e-11
    samples[9, 300:420] = samples[9, 300]
    samples[20, 700:900], samples[:, 1500:1520] = np.nan, np.nan
    return samples


def error(case, samples, at=slice(250, None)):
    return relative_error(
        in_band(samples)[:, at], in_band(case.brain.get_data())[:, at]
    )


@given(cuts=st.lists(st.integers(0, 2000), min_size=1, max_size=40))
@may_warn(LOST, GAP)
def test_cuts_do_not_matter(op, troubled, cuts):
    live, whole = op.online(), op.online().apply(troubled)
    parts = [live.apply(x) for x in np.split(troubled, sorted(cuts), axis=1)]
    assert relative_error(np.hstack(parts), whole) < 1e-7


@may_warn(LOST, GAP)
def test_one_sample_at_a_time_and_again_after_a_reset(op, troubled):
    live, before = op.online(), troubled.copy()
    single = np.array([live.apply(x) for x in troubled.T]).T
    live.reset()
    assert relative_error(single, live.apply(troubled)) < 1e-7
    np.testing.assert_array_equal(troubled, before)


@pytest.mark.parametrize("method", ["sss", "msss", "amm"])
def test_other_methods_are_their_matrix(opm, method):
    op, samples = ms.fit_maxwell_operator(opm.raw, method=method), opm.raw.get_data()
    assert relative_error(op.online().apply(samples), op.matrix @ samples) < 1e-9


def test_faults_and_drifts_are_handled_nearly_as_offline(moving, op):
    case = add_hazards(moving, "sensor faults")
    samples = case.raw.get_data()
    live, offline = said(lambda: op.online().apply(samples))[0], op.apply(case.raw)
    assert error(case, live) < min(
        10 ** (2 / 20) * error(case, offline.get_data()), 0.8
    )
    assert error(case, op.apply(samples)) > 1.5 * error(case, live)


def test_a_brief_artefact_is_subtracted(moving, op):
    raw = added_at(moving.raw, (10, passing_magnet(moving.raw.info, 1)))
    live, at, flags, parts = op.online(), slice(2500, 3250), [], []
    for block in np.split(raw.get_data(), 60, axis=1):
        parts.append(live.apply(block))
        flags.append(live.in_artefact)
    assert flags[10:12] == [True, True] and not any(flags[:9] + flags[14:])
    unfollowed = error(moving, op.apply(raw.get_data()), at)
    assert error(moving, np.hstack(parts), at) < unfollowed / 3
    clean, brain = (
        in_band(x)[:, at] for x in (np.hstack(parts), moving.brain.get_data())
    )
    assert 0.75 < np.sum(clean * brain) / np.sum(brain**2) < 1.25


@pytest.mark.parametrize("frequency", [2, 10, 60])
def test_the_brain_signal_has_no_delay(moving, op, frequency):
    raw = moving.raw.copy().crop(0, 6)
    waveform = np.sin(2 * np.pi * frequency * np.arange(750) / 250) * np.hanning(750)
    burst = cortical_burst(raw.info, waveform)
    after, before = (
        op.online().apply(x.get_data()) for x in (added_at(raw, (2, burst)), raw)
    )
    # A lag of one sample would give 5 % at the lowest frequency.
    assert relative_error((after - before)[:, 500:1250], op.matrix @ burst) < 0.03
    lags = [
        relative_error((after - before)[:, 500 + k : 1250 + k], op.matrix @ burst)
        for k in range(-2, 3)
    ]
    assert (np.argmin(lags) - 2) / 250 == op.online().delay


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
def test_a_dead_sensor_is_predicted_and_named(moving, op, value):
    samples, live = moving.raw.get_data(), op.online()
    healthy = error(moving, op.online().apply(samples))
    samples[6:9, 1000:] = value
    with pytest.warns(RuntimeWarning, match=f"{op.ch_names[6]}.* reported nothing"):
        assert error(moving, live.apply(samples)) < min(1.25 * healthy, 0.8)
    assert live.faulty_channels == op.ch_names[6:9]


def test_a_gap_is_counted_and_leaves_nothing_behind(moving, op):
    samples, live = moving.raw.get_data(), op.online()
    expected = op.online().apply(samples)
    samples[:, 1000:1200] = np.nan
    with pytest.warns(RuntimeWarning, match=GAP):
        clean = live.apply(samples)
    assert live.n_missing == 200 and np.isfinite(clean).all()
    assert relative_error(clean[:, 2500:], expected[:, 2500:]) < 0.01


def test_channels_come_in_the_order_of_the_stream(moving, op):
    samples = moving.raw.get_data(stop=300)
    order = np.random.default_rng(0).permutation(len(samples))
    live = op.online(["STI", *(op.ch_names[k] for k in order)])
    clean = live.apply(np.vstack([np.arange(300), samples[order]]))
    np.testing.assert_array_equal(clean[0], np.arange(300))
    assert relative_error(clean[1:], op.online().apply(samples)[order]) < 1e-9


@may_warn(LOST, GAP)
def test_a_saved_operator_runs_live_alike(op, troubled, tmp_path):
    op.save(tmp_path / "op.h5")
    live = ms.read_maxwell_operator(tmp_path / "op.h5").online()
    assert relative_error(live.apply(troubled), op.online().apply(troubled)) < 1e-9


def test_a_stream_that_does_not_fit_is_refused(moving, op):
    with pytest.raises(ValueError, match="The stream lacks 86 of the 96 channels"):
        op.online(op.ch_names[:10])
    with pytest.raises(ValueError, match="Fit it at the stream's rate"):
        op.online(mne.create_info(op.ch_names, 1000.0, "mag"))
    with pytest.raises(ValueError, match="needs a row for each of 96 channels"):
        op.online().apply(np.zeros((10, 96)))
    with pytest.raises(TypeError, match="list of its channels' names"):
        op.online("mag")


def test_steps_that_cannot_run_live_are_refused(opm):
    moving = {"st_duration": 10, "head_pos": wandering(opm.raw, 2)}
    op = ms.fit_maxwell_operator(opm.raw, method="msss", **moving)
    for step in op.steps:
        with pytest.raises(ValueError, match=f'"{step}" cannot run live'):
            op.online()
        op = op.without(step)
    block = opm.raw.get_data(stop=50)
    assert relative_error(op.online().apply(block), op.matrix @ block) < 1e-9


def test_a_stream_of_exchanged_sensors_is_read_as_apply_reads_it(opm):
    op, raw = ms.fit_maxwell_operator(opm.raw, method="msss"), opm.raw.copy().crop(0, 1)
    order = np.r_[np.roll(range(30), 3), range(30, 120)]
    for ch, row in zip(raw.info["chs"], order, strict=True):
        ch["loc"] = opm.raw.info["chs"][row]["loc"].copy()
    samples = raw.get_data()[order]
    with pytest.warns(RuntimeWarning, match="assigned by slot"):
        live = op.online(raw.info)
    assert relative_error(live.apply(samples), op.matrix @ raw.get_data()) < 1e-6
    with pytest.raises(RuntimeError, match="already been applied"):
        op.online(op.apply(opm.raw).info)


@pytest.fixture(scope="session")
def lsl():
    """Return mne-lsl, set to find and to announce streams on this machine alone."""
    try:
        with warnings.catch_warnings(action="ignore"):
            import mne_lsl
    except ImportError:
        skip_or_fail("mne-lsl, the [live] extra, is not installed")
    mne_lsl.lsl.set_config_content(
        "[ports]\nIPv6 = disable\n"
        "[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\n"
        "MachineAddresses = {127.0.0.1}\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {uuid.uuid4()}\n"
        "[log]\nlevel = -2\n"
    )
    return mne_lsl


@pytest.mark.slow
def test_as_the_callback_of_a_real_stream(lsl, moving, op):
    raw = moving.raw.copy().reorder_channels(op.ch_names[::-1])
    counter = mne.create_info(["count"], 250.0, "misc")
    raw.add_channels(
        [mne.io.RawArray([np.arange(raw.n_times)], counter)], force_update_info=True
    )
    name, received = str(uuid.uuid4()), []

    def record(samples, timestamps, info):
        received.append(samples.copy())
        return samples, timestamps

    with lsl.player.PlayerLSL(with_samples(raw, raw.get_data()), 7, name=name):
        stream = lsl.stream.StreamLSL(30, name=name).connect(None, timeout=30)
        try:
            stream.add_callback(op.online(stream.info).callback).add_callback(record)
            deadline = time.monotonic() + 60
            while sum(map(len, received)) < 500 and time.monotonic() < deadline:
                stream.acquire()
                time.sleep(0.02)
            latest = stream.get_data(1.0)[0]
        finally:
            stream.disconnect()
    clean = np.vstack(received).T
    sent = moving.raw.get_data()[:, clean[-1].astype(int)]
    assert clean.shape[1] >= 500 and np.array_equal(latest, clean[:, -250:])
    assert relative_error(clean[-2::-1], op.online().apply(sent)) < 1e-6


@pytest.mark.parametrize("power", [-15, -12])
def test_a_stream_comes_back_in_its_own_unit(moving, op, power):
    info, samples = moving.raw.info.copy(), moving.raw.get_data(stop=500).T
    for ch in info["chs"]:
        ch["unit_mul"] = power
    clean = op.online().callback(samples / 10.0**power, None, info)[0]
    assert relative_error(clean.T * 10.0**power, op.online().apply(samples.T)) < 1e-7
    with pytest.raises(ValueError, match="unit_mul"):
        op.online().apply(samples.T / 10.0**power)
    for wrong in (1e3, 1e-4):
        with pytest.raises(ValueError, match="unit_mul"):
            op.online(info).apply(samples.T * wrong / 10.0**power)


def test_a_stream_in_femtotesla_is_refused_by_any_method(opm):
    with pytest.raises(ValueError, match="-15 for fT"):
        ms.fit_maxwell_operator(opm.raw).online().apply(1e15 * opm.raw.get_data()[:, 0])
