"""Runs that are fitted apart share a subspace, and the user hears of learned gains."""

from datetime import UTC, datetime, timedelta

import mne
import numpy as np
import pytest
from helpers import Known, declared_rank, may_warn, said, true_rank
from scoreboard.trust import decode, make_halves
from trust import decode_by_csp

import mne_mssss as ms
from mne_mssss.simulation import add_hazards

NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
pytestmark = may_warn(Known.BIAS)


@pytest.fixture
def runs(opm):
    raw = opm.raw.copy().set_meas_date(NOON)
    return [raw.copy().crop(0, 5), raw.copy().crop(6, 11)]


def learned(raw):
    return ms.maxwell_filter_extended(raw, method="foster")


@pytest.mark.slow
def test_the_halves_of_a_visit_are_not_told_apart():
    accuracies = []
    for seed in range(3):
        halves = make_halves("fil_dual_axis", "body", seed=seed)
        cleans = [ms.maxwell_filter_extended(x, method="auto") for x in halves]
        accuracies.append([decode(cleans), decode_by_csp(cleans)])
    np.testing.assert_allclose(np.mean(accuracies, axis=0), 0.5, atol=0.1)
    cleans[1]._data[::4] *= 1.1  # the decoders do see a tenth on some channels
    assert min(decode(cleans), decode_by_csp(cleans)) > 0.7


def test_the_geometry_alone_sets_the_subspace(opm, runs):
    other = add_hazards(opm, "heart", "metal").raw.set_meas_date(NOON).crop(6, 16)
    other.info["bads"] = other.ch_names[3:40:6]
    cleans, heard = said(
        lambda: [ms.maxwell_filter_extended(x, method="auto") for x in (runs[0], other)]
    )
    joined = mne.concatenate_raws([x.copy() for x in cleans])
    assert 40 < true_rank(joined) == declared_rank(joined) == true_rank(cleans[1]) < 100
    assert "Another run" not in heard


def test_the_header_tells_the_fit(runs, tmp_path):
    together, ops = ms.maxwell_filter_runs(runs, method="foster", return_operator=True)
    ops[0].save(tmp_path / "op.h5")
    later = ms.read_maxwell_operator(tmp_path / "op.h5").apply(runs[1])
    together[1].copy().anonymize().save(tmp_path / "a_raw.fif")
    same = [*together, later, mne.io.read_info(tmp_path / "a_raw.fif")]
    same.append(mne.make_fixed_length_epochs(together[0]).average())
    assert {ms.get_fit_id(x) for x in same} == {op.fit_id for op in ops}
    apart = [ms.get_fit_id(learned(x)) for x in runs]
    assert len({*apart, ops[0].fit_id, ops[1].fit_id}) == 3
    with pytest.raises(ValueError, match="names no fit"):
        ms.get_fit_id(runs[0])


def test_python_hears_of_a_second_fit_of_one_visit(runs):
    with mne.utils.catch_logging("info") as log:
        first = learned(runs[0])
    assert "maxwell_filter_runs" in log.getvalue()
    assert "Another run of this visit" in said(lambda: learned(runs[1]))[1]
    next_day = runs[1].copy().set_meas_date(NOON + timedelta(days=1))
    other_head = runs[1].copy()
    other_head.info["dig"][-1]["r"] += 0.001
    for raw in (next_day, other_head, runs[0]):
        assert "Another run" not in said(lambda raw=raw: learned(raw))[1]
    assert "Another run" not in said(lambda: ms.maxwell_filter_extended(runs[1]))[1]
    del first
    assert "Another run" not in said(lambda: learned(runs[1]))[1]
