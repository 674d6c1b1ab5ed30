"""What a step finds reaches the user once, and the operator's record."""

import warnings

import mne
import numpy as np
import pytest
from helpers import METHODS, relative_error, said, simulate

import mne_mssss as ms
from mne_mssss.fit import geometry
from mne_mssss.operator.maxwell_operator import fitted_of


def test_a_warning_about_the_head_survives_a_lowered_external_order():
    array = ms.simulation.make_opm_array("radial", 64)
    raw = simulate(array, 6, interference=1e-14).raw
    for point in raw.info["dig"]:
        point["r"] = point["r"] + np.float32([0, 0, 0.15])
    with mne.utils.catch_logging() as log:
        op, text = said(lambda: ms.fit_maxwell_operator(raw, verbose="info"))
    assert "Using ext_order=1" in log.getvalue()
    assert text.count("does not lie inside") == 1
    assert any("does not lie inside" in x for x in fitted_of(op).record.warnings)


def test_auto_bad_says_where_the_data_drop_out(squid):
    raw = squid.raw.copy()
    raw[:, 1500:1750] = 0.0
    (_, op), text = said(
        lambda: ms.maxwell_filter_extended(raw, auto_bad=True, return_operator=True)
    )
    assert "flat from 6.0 to 7.0 s" in text
    assert any("channels are flat from" in x for x in fitted_of(op).record.warnings)


def test_runs_say_a_shared_warning_once_and_each_records_it(opm):
    runs = [opm.raw.copy().crop(0, 10), opm.raw.copy().crop(10)]
    for run in runs:
        run.info["chs"][5]["loc"][:] = np.nan
    options = {"method": "foster", "noise_ratio": 10, "return_operator": True}
    with warnings.catch_warnings(record=True, action="always") as caught:
        _, ops = ms.maxwell_filter_runs(runs, **options)
    texts = [str(x.message) for x in caught]
    assert len(texts) == len(set(texts)) == 3  # the sensor, the bias and the loss
    assert all(set(fitted_of(op).record.warnings) == set(texts) for op in ops)


def test_a_second_call_warns_again(opm):
    texts = [
        said(lambda: ms.fit_maxwell_operator(opm.raw, method="foster", noise_ratio=10))[
            1
        ]
        for _ in "12"
    ]
    assert texts[0] == texts[1] and "keeps only" in texts[0]


def test_a_returned_room_is_told_of_its_moved_sensors(opm):
    room = opm.empty_room.copy()
    for ch in room.info["chs"][:3]:
        ch["loc"][:] = np.nan
    options = {"empty_room": room, "return_empty_room": True, "n_room_components": 0}
    text = said(lambda: ms.maxwell_filter_runs([opm.raw], **options))[1]
    assert text.count("have no position in the empty room") == 1


@pytest.mark.parametrize("method", [x for x in METHODS if x != "esss"])
def test_the_head_is_fitted_once(opm, method, monkeypatch):
    fits, find_head = [], geometry.find_head
    monkeypatch.setattr(
        geometry, "find_head", lambda *x: fits.append(1) or find_head(*x)
    )
    runs = [opm.raw.copy().crop(0, 5), opm.raw.copy().crop(5, 10)]
    said(lambda: ms.maxwell_filter_runs(runs, method=method, preload=False))
    assert len(fits) == 1


@pytest.mark.parametrize("origin", ["auto", (0, 0, 0.04)])
def test_an_unreadable_bem_is_named(opm, origin, tmp_path):
    (file := tmp_path / "junk-bem.fif").write_text("junk")
    anatomy = {"bem": file, "trans": mne.Transform("head", "mri"), "origin": origin}
    with pytest.raises(ValueError, match=r"junk-bem\.fif"):
        ms.fit_maxwell_operator(opm.raw.info, **anatomy)


def test_sss_runs_on_a_digitisation_in_millimetres_as_mne_does(opm):
    raw = opm.raw.copy().crop(0, 1)
    for point in raw.info["dig"]:
        point["r"] = 1e3 * point["r"]
    clean = ms.maxwell_filter_extended(raw, origin=(0, 0, 0.04))
    expected = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04))
    assert relative_error(clean, expected) < 1e-6
