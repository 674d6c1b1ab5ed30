"""The user has the last word on each component of "auto"."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import (
    Known,
    declared_rank,
    head_centre,
    matrix_rank,
    may_warn,
    relative_error,
    with_samples,
)

import mne_mssss as ms
from mne_mssss.quality.methods import methods_paragraph
from mne_mssss.simulation import (
    add_hazards,
    current_dipole_fields,
    magnetic_dipole_fields,
)


def gain(op, field):
    return np.sum(field * op.apply(field)) / np.sum(field**2)


@pytest.fixture(scope="module")
def case(opm):
    """Return a recording with blinks and a strong rhythm, and the fields of both."""
    centre = head_centre(opm.raw.info)
    rhythm = opm.gains * current_dipole_fields(
        opm.true_info, np.add(centre, [0.03, -0.03, 0.04]), [2e-7, 2e-7, 0], centre
    )
    blinking = add_hazards(opm, "eyes").raw
    blinks = blinking.get_data() - opm.raw.get_data()
    samples = blinking.get_data() + rhythm * np.sin(2 * np.pi * 11 * opm.raw.times)
    return with_samples(opm.raw, samples), blinks, rhythm


@pytest.fixture(scope="module")
def op(case):
    return ms.fit_maxwell_operator(case[0], method="auto")


def told(op, raw):
    return methods_paragraph(op, op.apply(raw).info["proc_history"][0]["max_info"])[0]


def first(op, kind):
    return [x.kind for x in op.findings.components].index(kind)


def test_a_component_is_put_back(op, case, opm):
    raw, blinks, _ = case
    index = first(op, "eyes")
    edited = op.edit(restore=index)
    before, after = (
        np.vdot(blinks, x.apply(raw).get_data() - x.apply(opm.raw.get_data()))
        / np.vdot(blinks, blinks)
        for x in (op, edited)
    )
    assert abs(before) < 0.15 and 0.85 < after < 1.1
    pattern = op.findings.components[index].pattern[:, np.newaxis]
    assert relative_error(edited.apply(pattern), pattern) < 1e-9
    brain = op.apply(opm.brain.get_data())
    assert relative_error(edited.apply(brain), brain) < 1e-9
    assert gain(edited, opm.empty_room.get_data()) < 1e-3
    clean = edited.apply(raw)
    assert declared_rank(clean) == matrix_rank(clean.get_data(), 1e-9) == op.rank + 1
    assert "eyes" in op.findings.removed and "eyes" not in edited.findings.removed
    assert not edited.findings.components[index].is_removed


def test_a_component_is_taken_out(op, case, opm):
    raw, _, rhythm = case
    edited = op.edit(remove=[first(op, "brain")])
    assert gain(op, rhythm) > 0.95 and abs(gain(edited, rhythm)) < 0.1
    assert gain(edited, opm.brain.get_data()) > 0.8
    clean = edited.apply(raw)
    assert declared_rank(clean) == matrix_rank(clean.get_data(), 1e-9) == op.rank - 1
    assert edited.findings.removed["unknown"] > 0.6 * rhythm.std()
    again = edited.edit(restore=first(op, "brain"))
    assert gain(again, rhythm) == pytest.approx(1, abs=0.05)


def test_edits_are_saved_and_told(op, case, tmp_path):
    eyes, brain = first(op, "eyes"), first(op, "brain")
    edited = op.edit(restore=eyes, remove=brain)
    edited.save(tmp_path / "op.h5")
    stored = ms.read_maxwell_operator(tmp_path / "op.h5")
    assert relative_error(stored.apply(case[0]), edited.apply(case[0])) < 1e-12
    assert repr(stored.findings.components) == repr(edited.findings.components)
    text = told(stored, case[0])
    assert f"component {eyes} (eyes" in text and "put back" in text
    assert f"component {brain} (brain" in text and "taken out" in text
    assert "On inspection" not in told(op, case[0])


@pytest.mark.slow
def test_an_edit_holds_for_drifts_and_bad_channels(opm):
    raw = add_hazards(opm, "metal").raw
    added = raw.get_data() - opm.raw.get_data()
    raw.info["bads"] = [raw.ch_names[np.ptp(added, axis=1).argmax()]]
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert op.matrix_band[0] > 0
    index = first(op, "metal")
    pattern = op.findings.components[index].pattern
    slow = np.outer(pattern, np.sin(2 * np.pi * 0.5 * raw.times))
    passed = op.edit(restore=index).apply(slow)
    good = pattern != 0
    assert relative_error(passed[good], slow[good]) < 1e-6
    assert np.abs(passed[~good]).max() > 0.1 * np.abs(slow).max()


def test_what_cannot_be_edited_says_why(op, opm):
    with pytest.raises(ValueError, match="numbered from 0 to"):
        op.edit(restore=1000)
    with pytest.raises(ValueError, match=r"No kept component is named 'eyes'.*from 0"):
        op.edit(remove="eyes")
    with pytest.raises(ValueError, match="both restore and remove"):
        op.edit(restore=0, remove=0)
    with pytest.raises(ValueError, match='Only method="auto"'):
        ms.fit_maxwell_operator(opm.raw).edit(remove=0)
    np.testing.assert_array_equal(op.edit(remove=0).matrix, op.matrix)


@pytest.mark.slow
@pytest.mark.parametrize("shrinkage", [None, 1])
def test_a_protected_pattern_passes_though_it_is_an_artefacts(opm, shrinkage):
    field = opm.gains * magnetic_dipole_fields(
        opm.true_info, [0.03, 0.12, 0.0], [0, 0, 3e-8]
    )
    raw = with_samples(opm.raw, opm.raw.get_data() + field * np.sin(50 * opm.raw.times))
    plain, op = (
        ms.fit_maxwell_operator(raw, method="auto", shrinkage=shrinkage, protect=x)
        for x in (None, field)
    )
    assert abs(gain(plain, field)) < 0.1
    assert relative_error(op.apply(field), field) < 0.01
    assert opm.score(op.apply(opm.raw)) > opm.score(plain.apply(opm.raw)) - 1
    assert "named beforehand (1)" in told(op, raw)


@may_warn(Known.BIAS, Known.LOSS, Known.CORTEX_REMOVED)
def test_a_protected_dipole_passes_on_a_radial_array():
    info = ms.simulation.make_opm_array("radial", 64)
    raw, centre = ms.simulation.simulate_recording(info, 20).raw, head_centre(info)
    place, along = np.add(centre, [0.01, 0, 0.012]), [0, 1, 0]
    focus = mne.Dipole([0], [place], [1e-8], [along], [100])
    field = current_dipole_fields(raw.info, place, along, centre)
    plain, op = (
        ms.fit_maxwell_operator(raw, method="auto", protect=x) for x in (None, focus)
    )
    assert gain(plain, field) < 0.8
    assert gain(op, field) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("protect", "message"),
    [
        (np.ones(7), r"shape \(120, n_patterns\)"),
        ("focus", "takes a Dipole"),
        (np.zeros(120), "zero or not finite"),
        (np.eye(120), "Name at most 30"),
    ],
)
def test_bad_patterns_to_protect_are_refused(opm, protect, message):
    with pytest.raises(ValueError, match=message):
        ms.fit_maxwell_operator(opm.raw, method="auto", protect=protect)


def test_each_component_is_drawn_with_its_waveform(op, case):
    raw, blinks, _ = case
    picks = [first(op, "eyes"), first(op, "brain")]
    figure = ms.viz.plot_components(op, raw, picks, show=False)
    _, course, _, _, _, spectrum = figure.axes
    belief = op.findings.components[picks[0]].brain_probability
    assert course.get_title() == f"{picks[0]}: eyes, removed (brain with {belief:.0%})"
    times, sizes = course.collections[0].get_paths()[0].vertices.T
    peak = np.sqrt(np.mean(blinks**2, axis=0))
    assert np.abs(sizes).max() == pytest.approx(1e15 * peak.max(), rel=0.2)
    assert np.interp(times[np.abs(sizes).argmax()], raw.times, peak) > 0.7 * peak.max()
    frequencies, density = spectrum.lines[0].get_data()
    assert frequencies[density.argmax()] == 11
    assert len(ms.viz.plot_components(op, raw, show=False).axes) == 24
    plt.close("all")
