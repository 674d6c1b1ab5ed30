"""The head's position is checked against the scalp and the brain's activity."""

import mne
import numpy as np
import pytest
from head_check import failures, moved
from helpers import Known, may_warn, said
from scoreboard import hazards

import mne_mssss as ms
from mne_mssss.operator.maxwell_operator import fitted_of
from mne_mssss.quality.recording import judge_placement

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def visit(data):
    return hazards.make_visit("cerca_4yo", "body", "spikes", seed=40, duration=30)


def test_a_wrong_header_fails_with_its_direction_and_costs_no_signal(visit):
    wrong = moved(visit.raw, [0, 0, 0.025])  # the sensors rise, so nothing collides
    (clean, op), words = said(
        lambda: ms.maxwell_filter_extended(wrong, method="auto", return_operator=True)
    )
    assert "The filter is fitted to the head there" in words
    assert clean.info["dev_head_t"] == wrong.info["dev_head_t"]
    right = ms.maxwell_filter_extended(visit.raw, method="auto").get_data()
    assert visit.score(clean.get_data()) > visit.score(right) - 0.5
    assert visit.response_gain(clean.get_data()) == pytest.approx(1, abs=0.1)
    verdict = ms.check_filter(wrong, operator=op)
    assert "mm up" in verdict.reasons[0] and verdict.coverage > 0.9
    assert verdict.head_offset == pytest.approx(0.025, abs=0.008)


def test_small_errors_pass_and_gross_ones_fail(visit):
    ways = np.array([[1, 0, 0], [0, -1, 0], [0, 0, -1.0]])
    found = failures(visit.raw, np.r_[0.004 * ways, 0.025 * ways])
    assert found == [False] * 3 + [True] * 3


@pytest.mark.parametrize("shift", [(-0.04, 0, 0), (0, 0.04, 0), (0.03, 0, -0.06)])
def test_a_head_is_found_however_far_off_the_header_has_it(visit, shift):
    fitted = fitted_of(ms.fit_maxwell_operator(visit.raw.info, method="msss"))
    offset = judge_placement(moved(visit.raw, shift), fitted).offset
    assert np.linalg.norm(offset.shift - shift) < 0.008 and offset.grossness == 1


def test_the_real_subject_passes_until_it_is_moved(data):
    raw = mne.io.read_raw(
        data / "neuromag/subject_24s_raw.fif", preload=True
    ).del_proj()
    raw.info["bads"] = ["MEG 2443"]
    assert failures(raw, [(0, 0, 0), (0, 0.02, 0), (0, 0, 0.02)]) == [False, True, True]


@pytest.mark.parametrize(
    "name", ["ctf_somatosensory_raw.fif", "Example_PQA160C_1001-export_anonymyze.con"]
)
@may_warn(*(x for name, x in vars(Known).items() if name.isupper()))
def test_other_real_systems_draw_no_alarm(data, name):
    raw = mne.io.read_raw(data / "other_systems" / name, preload=True)
    assert failures(raw, [np.zeros(3)]) == [False]


def test_a_room_without_a_brain_tells_nothing(visit):
    room = mne.io.RawArray(visit.empty_room.get_data(), visit.raw.info)
    assert failures(room, [np.zeros(3)]) == [False]
