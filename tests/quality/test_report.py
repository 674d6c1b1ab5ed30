import base64
import gc
import io
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import METHODS, Known, may_warn, preset

import mne_mssss as ms


@pytest.mark.slow
@pytest.mark.parametrize("method", ["esss", "auto"])
@pytest.mark.filterwarnings("ignore:Reconstructing very noisy")
def test_report_keeps_names_as_text(opm, method, tmp_path):
    raw, names = opm.raw.copy(), ["<b>$\\x{$", "<script>1"]
    raw._data[0] += np.random.default_rng(0).normal(0, 1e-11, raw.n_times)
    case = preset(method, opm)
    renaming = dict(zip(raw.ch_names, names, strict=False))
    if "empty_room" in case:
        case["empty_room"] = opm.empty_room.copy().rename_channels(renaming)
    raw.rename_channels(renaming).info["bads"] = names[1:]
    raw = mne.io.read_raw_fif(raw.save(tmp_path / "a&b<i>_raw.fif")[0])
    clean, op = ms.maxwell_filter_extended(
        raw, **case, st_duration=10, return_operator=True
    )
    report = ms.add_to_report(mne.Report(), raw, clean, op, section="<u>s")
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text()
    assert "a&amp;b&lt;i&gt;_raw.fif" in page and "&lt;script&gt;1" in page
    assert not any(markup in page for markup in ("b<i>", "<script>1", "<u>s"))
    assert "Taulu S, Simola J (2006)" in page and f"had rank {op.rank}." in page
    assert ("Helle L" in page) == (method == "esss")
    assert ("not been peer reviewed" in page) == (method == "auto")


@pytest.mark.slow
@may_warn(Known.BIAS)
def test_comparison(opm):
    table = ms.compare_methods(opm.raw, empty_room=opm.empty_room)
    assert table.verdicts["auto"].ok and not table.verdicts["sss"].ok
    assert table.rows["sss"]["remainder"] > 2 > 1 > table.rows["esss"]["remainder"]
    assert list(table.rows) == METHODS
    sss, esss, auto = (table.rows[name] for name in ("sss", "esss", "auto"))
    clean = ms.maxwell_filter_extended(opm.raw)
    ratio = opm.raw.get_data().std() / clean.get_data().std()
    assert sss["shielding"] == pytest.approx(ratio, 0.01)
    assert esss["shielding"] > 2 * sss["shielding"]
    assert auto["noise"] < sss["noise"] and auto["distortion"] < 0.06
    assert auto["detail"] == table.verdicts["auto"].detail > 0.88 > sss["detail"]
    assert (
        "information left" in repr(table) and "information left" in table._repr_html_()
    )
    own = ms.compare_methods(
        opm.raw, {"<b>": {"int_order": 4}, "big": {"int_order": 15}}
    )
    assert "&lt;b&gt;" in own._repr_html_() and "more than the 120" in repr(own)


def test_one_of_the_compared_filters_may_bring_the_room(opm):
    choices = {"own": {"method": "esss", "empty_room": opm.empty_room}}
    assert ms.compare_methods(opm.raw, choices).verdicts["own"].ok


@pytest.mark.slow
def test_report_pictures_are_not_sheared(opm):
    clean, op = ms.maxwell_filter_extended(opm.raw, return_operator=True)
    report = ms.add_to_report(mne.Report(image_format="png"), opm.raw, clean, op)
    pictures = re.findall(r"png;base64,\s*([^\"]+)", "".join(report.html))
    assert len(pictures) == 8
    for picture in pictures:
        pixels = plt.imread(io.BytesIO(base64.b64decode(picture)))[..., :3]
        # Rows of the wrong length drag ink through the blank side margins.
        assert pixels[:, [0, -1]].min() == 1


@pytest.mark.slow
def test_report_opens_with_the_verdict_and_the_warnings(opm, tmp_path):
    clean, op = ms.maxwell_filter_extended(
        opm.raw, st_duration=0.25, return_operator=True, verbose="error"
    )
    op.save(tmp_path / "op.h5")
    stored = ms.read_maxwell_operator(tmp_path / "op.h5")
    report = ms.add_to_report(mne.Report(), opm.raw, clean, stored)
    first, page = report.html[0], "".join(report.html)
    assert "The filter fails" in first and "A tSSS window holds" in first
    assert len(report.html) == 5 and page.count("Good:") >= page.count("<img") == 8
    assert ">st_correlation<" in page and "mc_interp" not in page


@pytest.mark.slow
def test_report_checks_the_filter_that_ran_without_its_arguments(opm):
    clean, op = ms.maxwell_filter_extended(
        opm.raw, method="esss", empty_room=opm.empty_room.copy(), return_operator=True
    )
    gc.collect()
    page = ms.add_to_report(mne.Report(), opm.raw, clean, op).html[0]
    assert ms.check_filter(opm.raw, operator=op)._alert() in page and "passes" in page
