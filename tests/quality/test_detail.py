"""The information that a filter leaves, against the unfiltered data."""

import re

import numpy as np
import pytest
from helpers import Known, may_warn, simulate, wandering
from hypothesis import given
from hypothesis import strategies as st
from scoreboard.detail import make_experiment

import mne_mssss as ms
from mne_mssss.quality.trial import Observed, share_left


@given(st.integers(0, 1000), st.integers(5, 40))
def test_any_mixture_of_k_white_channels_keeps_their_share(seed, count):
    rng = np.random.default_rng(seed)
    # Each contrast is as large on every channel, so k of 40 hold k / 40 of it.
    before = Observed(rng.normal(size=(40, 4000)), rng.choice([-1, 1], (40, 50)))
    output = rng.normal(size=(60, count)) @ before.samples[:count]
    share = share_left([(before, before.through(output))])
    assert share == pytest.approx(count / 40, abs=0.02)


def test_few_samples_do_not_flatter():
    rng = np.random.default_rng(0)
    found = [
        Observed(rng.normal(size=(40, 100)), np.eye(40)).information()
        for _ in range(50)
    ]
    assert np.mean(found) == pytest.approx(100, rel=0.03)  # d′² is 1 in each sample


def test_added_noise_of_equal_power_halves_it():
    rng = np.random.default_rng(0)
    before = Observed(rng.normal(size=(20, 8000)), rng.normal(size=(20, 50)))
    output = 7 * (before.samples + rng.normal(size=(20, 8000)))
    assert share_left([(before, before.through(output))]) == pytest.approx(
        0.5, abs=0.03
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "arguments",
    [{"method": "auto"}, {"method": "auto", "shrinkage": 1}, {"int_order": 4}],
    ids=str,
)
@may_warn(Known.NOISE_GAIN)
def test_detail_is_that_of_a_real_head(arguments):
    experiment = make_experiment("fil_dual_axis", "calm", seed=4)
    raw = experiment.visit.raw
    clean, op = ms.maxwell_filter_extended(raw, **arguments, return_operator=True)
    truth = experiment.measure(op.matrix, clean).resolve
    assert ms.check_filter(raw, **arguments).detail == pytest.approx(truth, abs=0.1)


def test_a_clean_filter_that_drops_the_detail_fails(opm):
    quiet = simulate(opm.raw.info, 20, interference=1e-13)
    verdict = ms.check_filter(quiet.raw, int_order=4, ext_order=1)
    assert verdict.kept > 0.7 and verdict.remainder < 1 and verdict.detail < 0.5
    (reason,) = verdict.reasons
    trials = float(re.search(r"takes ([\d.]+) times the trials", reason)[1])
    assert trials == pytest.approx(1 / verdict.detail, abs=0.05)
    assert f"It leaves {100 * verdict.detail:.0f} %" in verdict._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("other", ["bands", "movement", "bad channel"])
def test_the_default_keeps_it_with(opm, other):
    raw, arguments = opm.raw.copy(), {}
    if other == "bands":
        arguments["band_edges"] = [12]
    elif other == "movement":
        arguments["head_pos"] = wandering(raw, 3, step=2e-5)
    else:
        raw.info["bads"] = raw.ch_names[:1]
    assert 0.85 < ms.check_filter(raw, method="auto", **arguments).detail <= 1


def test_too_few_samples_give_no_figure(opm):
    verdict = ms.check_filter(opm.raw.copy().crop(0, 1), method="amm")
    assert np.isnan(verdict.detail) and "too short" in repr(verdict)
