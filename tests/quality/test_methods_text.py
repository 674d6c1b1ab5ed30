"""The methods paragraph says what was done, well enough to do it again."""

import re

import numpy as np
import pytest
from helpers import Known, may_warn, wandering

import mne_mssss as ms
from mne_mssss.quality.methods import methods_paragraph


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "stated", "is_own_variant"),
    [
        ({"regularize": None, "int_order": 5}, "order was 5, without reg", False),
        ({"method": "msss"}, "orders were 8 and 8", True),
        (
            {"method": "msss", "threshold": 0.05, "int_order": [6, 3]},
            "to 0.05 of",
            False,
        ),
        ({"method": "foster"}, "noise from oversampled temporal projection", True),
        ({"method": "foster", "baseline": (0, 5)}, "from 0 s to 5 s", False),
        ({"method": "iterative", "n_sweeps": 4}, "4 sweeps", False),
        ({"method": "amm", "st_duration": 5}, "windows of 5 s", False),
        (
            {"method": "auto", "shrinkage": 0.5, "keep": "eyes"},
            "shrinkage of 0.5",
            False,
        ),
    ],
)
@may_warn(Known.LOSS, Known.BIAS, Known.NOISE_GAIN, "The noise given")
def test_the_stated_call_gives_the_same_data(opm, arguments, stated, is_own_variant):
    known = {"raw": opm.raw, "maxwell_filter_extended": ms.maxwell_filter_extended}
    if "st_duration" in arguments:
        data = {"head_pos": wandering(opm.raw, 5), "empty_room": opm.empty_room}
        known, arguments = known | data, arguments | data
    clean, op = ms.maxwell_filter_extended(opm.raw, **arguments, return_operator=True)
    text, references = methods_paragraph(op, clean.info["proc_history"][0]["max_info"])
    again = eval(re.fullmatch(r".*The call was (.*)\.", text)[1], known)
    np.testing.assert_array_equal(again.get_data(), clean.get_data())
    assert stated in text and ms.__version__ in text
    assert ("published method" in text) == is_own_variant
    origins = re.findall(
        r"\((-?[\d.]+), (-?[\d.]+), (-?[\d.]+)\)", text.split(" frame")[0]
    )
    np.testing.assert_allclose(np.array(origins, float), 1e3 * op.origins, atol=0.006)
    cited = set(re.findall(r"(?:19|20)\d\d(?=[);])", text))
    assert cited == {re.search(r"\((\d{4})\)", entry)[1] for entry in references}
    assert all("doi:10." in x or "Dissertation" in x for x in references)


def paragraph(clean, op):
    return methods_paragraph(op, clean.info["proc_history"][0]["max_info"])[0]


def test_a_common_fit_is_told_as_one_and_can_be_repeated(opm):
    raws = [opm.raw.copy().crop(0, 8), opm.raw.copy().crop(8)]
    known = {"raws": raws, "head_pos": [None, wandering(raws[1], 3)]}
    cleans, ops = ms.maxwell_filter_runs(**known, method="msss", return_operator=True)
    text = paragraph(cleans[0], ops[0])
    assert "fitted to 2 runs, of 20 s in all" in text
    call = re.fullmatch(r".*The call was (.*)\.", text)[1]
    again = eval(call, known | {"maxwell_filter_runs": ms.maxwell_filter_runs})
    np.testing.assert_array_equal(again[1].get_data(), cleans[1].get_data())


@pytest.mark.parametrize("keep", [None, "eyes"])
def test_what_was_removed_is_named(opm, keep):
    raw = ms.simulation.add_hazards(opm, "heart", "eyes").raw
    text = paragraph(
        *ms.maxwell_filter_extended(raw, method="auto", keep=keep, return_operator=True)
    )
    assert "the heart" in text and ("blinks" in text) == (keep is None)
