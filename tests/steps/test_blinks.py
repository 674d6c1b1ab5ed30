"""What the matrix leaves of a blink is subtracted while the blink lasts."""

import mne
import numpy as np
import pytest
from helpers import (
    declared_rank,
    relative_error,
    said,
    simulate,
    true_rank,
    with_samples,
)
from scoreboard.hazards import in_band

import mne_mssss as ms


@pytest.fixture(scope="module")
def case():
    """Return a recording on radial sensors, its blinks, and its operator."""
    calm = simulate(ms.simulation.make_opm_array("radial", 80), 30, seed=2)
    raw = ms.simulation.add_hazards(calm, "eyes").raw
    blinks = raw.get_data() - calm.raw.get_data()
    return raw, blinks, said(lambda: ms.fit_maxwell_operator(raw, method="auto"))[0]


def left(output, blinks):
    """Return the size of what goes with the blinks in an output, over theirs."""
    course = in_band(np.linalg.svd(blinks, False)[2][0])
    return np.linalg.norm(in_band(output) @ course) / np.linalg.norm(blinks @ course)


def test_blinks_go_and_the_rank_stays(case):
    raw, blinks, op = case
    clean, by_matrix = op.apply(raw), op.without("blinks").apply(raw)
    assert left(clean.get_data(), blinks) < 0.6 * left(by_matrix.get_data(), blinks)
    assert true_rank(clean) == declared_rank(clean) == op.rank
    # Half a second from any blink, the brain's rhythms are as the matrix leaves them.
    is_far = np.convolve(np.abs(blinks).max(axis=0) > 5e-13, np.ones(301), "same") == 0
    ours, theirs = (x.filter(5, None).get_data()[:, is_far] for x in (clean, by_matrix))
    assert relative_error(ours, theirs) < 0.05 and is_far.mean() > 0.3


def test_they_go_from_epochs_an_average_and_a_stream(case):
    raw, blinks, op = case
    by_matrix = left(op.apply(raw.get_data()), blinks)
    epochs = mne.make_fixed_length_epochs(raw, 3, preload=True)
    outputs = (
        np.hstack(op.apply(epochs).get_data()),
        op.apply(mne.EvokedArray(raw.get_data(), raw.info)).data,
        op.online().apply(raw.get_data()),
    )
    assert max(left(x, blinks) for x in outputs) < 0.6 * by_matrix


def test_a_file_and_any_stretch_give_the_same(case, tmp_path):
    raw, _, op = case
    op.save(tmp_path / "op.h5")
    lazy = ms.read_maxwell_operator(tmp_path / "op.h5").apply(raw, preload=False)
    clean, at = op.apply(raw), {"start": 2040, "stop": 2061}
    assert relative_error(lazy.get_data(**at), clean.get_data(**at)) < 1e-9
    shifted = with_samples(raw, raw.get_data() + 1e-9 * np.cos(np.c_[:80]))
    assert (
        relative_error(*(in_band(x.get_data()) for x in (op.apply(shifted), clean)))
        < 1e-4
    )


def test_blinks_that_are_put_back_stay(case):
    raw, blinks, op = case
    restored = op.edit(restore="eyes")
    assert left(restored.apply(raw).get_data(), blinks) == pytest.approx(1, abs=0.15)
    assert "blinks" in op.steps and "blinks" not in restored.steps
