"""No output is larger than its input without a warning."""

import re

import mne
import numpy as np
import pytest
from helpers import (
    KIT,
    METHODS,
    NEUROMAG_122,
    Known,
    may_warn,
    preset,
    relative_error,
    wandering,
    with_samples,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


def size(raw):
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False)
    return np.linalg.norm(raw.get_data(picks).std(axis=1))


def with_offsets(raw, seed=0):
    offsets = np.random.default_rng(seed).normal(0, 1e-9, (len(raw.ch_names), 1))
    return with_samples(raw, raw.get_data() + offsets)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
@may_warn(Known.BIAS)
def test_movement_does_not_turn_offsets_into_signal(opm, method):
    kwargs = preset(method, opm) | {"head_pos": wandering(opm.raw, 4)}
    expected = maxwell_filter_extended(opm.raw, **kwargs)
    for preload in (True, False):
        clean = maxwell_filter_extended(
            with_offsets(opm.raw), **kwargs, preload=preload
        )
        assert relative_error(clean, expected) < 1e-5


def test_each_segment_has_its_own_offsets(opm):
    kwargs = {"method": "msss", "head_pos": wandering(opm.raw, 4), "st_duration": 5}
    halves = [opm.raw.copy().crop(0, 9.996), opm.raw.copy().crop(10)]
    shifted = [with_offsets(half, seed) for seed, half in enumerate(halves)]
    actual, expected = (
        maxwell_filter_extended(mne.concatenate_raws(x), **kwargs)
        for x in (shifted, halves)
    )
    assert relative_error(actual, expected) < 1e-6


@may_warn(Known.GROWTH)
def test_sss_keeps_the_offsets_and_warns(squid):
    raw, positions = with_offsets(squid.raw), wandering(squid.raw, 3)
    with pytest.warns(RuntimeWarning, match="constant offsets"):
        clean = maxwell_filter_extended(raw, head_pos=positions)
    expected = mne.preprocessing.maxwell_filter(raw, head_pos=positions)
    assert relative_error(clean, expected) < 1e-6


@pytest.mark.parametrize("method", ["sss", "msss", "spheroidal", "iterative", "foster"])
@pytest.mark.parametrize("file", [KIT, NEUROMAG_122])
@may_warn(Known.LOSS, Known.BIAS, Known.FLAT)
def test_our_own_choices_do_not_enlarge_real_data(data, method, file):
    raw = mne.io.read_raw(data / file)
    clean = maxwell_filter_extended(raw, method=method)
    assert 0.5 < size(clean) / size(raw) < 1.05


@may_warn(Known.CLOSE_SPACES, Known.NOISE_GAIN, Known.LOSS)
@pytest.mark.parametrize("preload", [True, False])
def test_the_user_s_order_stands_and_a_larger_output_is_warned_of(data, preload):
    raw = mne.io.read_raw(data / KIT)
    op = ms.fit_maxwell_operator(raw, ext_order=3)
    with pytest.warns(RuntimeWarning, match=Known.GROWTH) as caught:
        clean = maxwell_filter_extended(raw, ext_order=3, preload=preload)
    (stated,) = re.findall(r"is (\S+) times larger", str([x.message for x in caught]))
    assert 1.5 < size(clean) / size(raw) == pytest.approx(float(stated), rel=0.05)
    with pytest.warns(RuntimeWarning, match=Known.GROWTH) as caught:
        op.apply(raw, preload=preload)


@may_warn(Known.CLOSE_SPACES, Known.NOISE_GAIN)
def test_growth_in_one_stretch_of_a_lazy_raw_is_warned_of_when_read(opm):
    raw = mne.concatenate_raws([opm.brain.copy() for _ in range(4)])
    op = ms.fit_maxwell_operator(raw.info, regularize=None, bad_condition="ignore")
    worst = np.linalg.svd(op.matrix)[2][0]
    raw._data[:, 2100:4000] += 1e-10 * np.outer(worst, np.sin(np.arange(1900)))
    lazy = op.apply(raw, preload=False)
    with pytest.warns(RuntimeWarning, match="times larger"):
        lazy.load_data()


@pytest.mark.slow
def test_too_long_a_window_is_refused_at_once(opm, tmp_path):
    short = mne.io.read_raw(opm.raw.save(tmp_path / "a_raw.fif")[0])
    long = mne.concatenate_raws([short.copy() for _ in range(340)]).set_annotations(
        None
    )
    with pytest.raises(ValueError, match="120 channels at 250 Hz is 6666 s"):
        maxwell_filter_extended(long, st_duration=1e9, method="auto")
