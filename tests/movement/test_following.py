"""Interpolating the filter between head positions."""

from functools import partial

import mne
import numpy as np
import pytest
from helpers import Known, may_warn, preset, relative_error, scaled, wandering

import mne_mssss as ms
from mne_mssss.steps import compensation


@pytest.mark.slow
@pytest.mark.parametrize("method", ["esss", "msss", "foster", "auto"])
@may_warn(Known.BIAS)
def test_error_is_under_one_per_cent_at_every_position(opm, method, monkeypatch):
    arguments = preset(method, opm) | {"head_pos": wandering(opm.raw, 60, step=0.0004)}
    with mne.utils.catch_logging() as log:
        actual = ms.maxwell_filter_extended(opm.raw, **arguments, verbose="info")
    count = int(log.getvalue().split("solved at ")[1].split()[0])
    monkeypatch.setattr(
        compensation, "interpolated", lambda x, *_: partial(compensation._solved_at, x)
    )
    exact = ms.maxwell_filter_extended(opm.raw, **arguments)
    parts = (np.split(scaled(x), 50, axis=1) for x in (actual, exact))
    assert count < 50 and 0 < max(map(relative_error, *parts)) < 0.01


def test_cost_follows_the_distance_and_not_the_rate(opm, monkeypatch):
    solved, solve = [], compensation._solved
    monkeypatch.setattr(
        compensation, "_solved", lambda *x: solved.append(1) or solve(*x)
    )
    coarse, counts = wandering(opm.raw, 30, step=0.0004), []
    for count in (200, 2000):
        times = np.linspace(*coarse[[0, -1], 0], count)
        positions = np.transpose([np.interp(times, coarse[:, 0], x) for x in coarse.T])
        ms.maxwell_filter_extended(opm.raw, method="msss", head_pos=positions)
        counts.append(len(solved) - sum(counts))
    assert 4 < counts[1] <= counts[0] + 4 < 50
