"""Every way of running an operator does its steps, or says that it cannot."""

import re

import h5py
import mne
import numpy as np
import pytest
from helpers import (
    METHODS,
    Known,
    added_at,
    may_warn,
    passing_magnet,
    preset,
    relative_error,
    simulate,
    wandering,
    with_samples,
)
from scipy.spatial import KDTree

import mne_mssss as ms
from mne_mssss.quality.methods import methods_paragraph

pytestmark = may_warn(Known.LOSS, Known.BIAS, Known.NOISE_GAIN, Known.GROWTH)
filtered = ms.maxwell_filter_extended


@pytest.fixture(scope="module")
def case():
    array = ms.simulation.make_opm_array("triaxial", 32, gap=0.02)
    return simulate(array, 8, interference=2e-12, calibration_error=0.002)


@pytest.fixture(scope="module")
def troubled(minute):
    """Return a minute with a magnet and a sensor's jump, its output and operator."""
    raw = added_at(minute.raw, (20, passing_magnet(minute.raw.info, 1)))
    raw[7, 10_100:] = raw.get_data([7], 10_100) + 2e-10
    return raw, *filtered(raw, method="auto", return_operator=True, verbose="error")


def reopened(op, folder):
    op.save(folder / "op.h5", overwrite=True)
    return ms.read_maxwell_operator(folder / "op.h5")


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_operator_gives_what_the_call_gave(case, method, tmp_path):
    raw, moves = case.raw, wandering(case.raw, 4)
    arguments = preset(method, case) | {"st_duration": 4, "head_pos": moves}
    clean, op = filtered(raw, **arguments, return_operator=True)
    saved = reopened(op, tmp_path)
    assert relative_error(again := saved.apply(raw), clean) < 1e-9
    assert again.ch_names == clean.ch_names and ms.get_fit_id(again) == op.fit_id
    assert relative_error(saved.without(*saved.steps).apply(raw), clean) > 0.01


@pytest.mark.parametrize("method", ["sss", "msss"])
def test_another_run_brings_its_own_head_positions(case, method, tmp_path):
    first, second = case.raw.copy().crop(0, 3.996), case.raw.copy().crop(4)
    second = mne.io.RawArray(
        second.get_data(), second.info
    )  # alike but for its samples
    op = ms.fit_maxwell_operator(first, method=method, head_pos=wandering(first, 3))
    op, moves = reopened(op, tmp_path), wandering(second, 5, seed=1)
    expected = filtered(second, method=method, head_pos=moves)
    assert relative_error(op.apply(second, head_pos=moves), expected) < 1e-6
    still = reopened(ms.fit_maxwell_operator(first.info, method=method), tmp_path)
    assert relative_error(still.apply(second, head_pos=moves), expected) < 1e-6
    with pytest.warns(RuntimeWarning, match="pass this recording's own head_pos"):
        assert relative_error(op.apply(second), filtered(second, method=method)) < 1e-6
    with pytest.raises(ValueError, match="not the recording"):
        op.rerun(second)


def test_a_run_at_another_position_is_taken_to_the_destination(case):
    arguments = {"method": "sss", "regularize": None, "int_order": 6}
    op = ms.fit_maxwell_operator(case.raw, destination=case.raw.info, **arguments)
    other = case.raw.copy()
    other.info["dev_head_t"]["trans"][2, 3] += 0.008
    expected = mne.preprocessing.maxwell_filter(
        other,
        op.origins[0],
        6,
        regularize=None,
        destination=case.raw.info["dev_head_t"],
    )
    assert relative_error(op.apply(other), expected) < 1e-5


def test_a_recording_is_known_after_saving_and_cropping(case, tmp_path):
    raw = mne.io.RawArray(case.raw.get_data(), case.raw.info, first_samp=300)
    clean, op = filtered(raw, head_pos=wandering(raw, 6), return_operator=True)
    read = mne.io.read_raw(raw.save(tmp_path / "a_raw.fif")[0])
    assert relative_error(op.rerun(read), clean) < 1e-5
    assert relative_error(op.rerun(case.raw), clean) < 1e-9  # under other numbers
    assert relative_error(op.rerun(read.crop(3, 5)), clean.crop(3, 5)) < 1e-5
    raw[:, 1500:] = raw.get_data(start=1000, stop=1500)
    with pytest.raises(ValueError, match="not the recording"):
        op.rerun(raw)


@pytest.mark.parametrize("flaw", ["bad channel", "projectors"])
@may_warn(".* are bad in the data")
def test_tsss_allows_for_what_another_run_lacks(flaw):
    array = ms.simulation.make_opm_array("triaxial", 40)
    quiet = simulate(array, 12, interference=2e-12, calibration_error=0.002)
    case = ms.simulation.add_hazards(quiet, "metal")
    op, raw = (
        ms.fit_maxwell_operator(case.raw, method="msss", st_duration=4),
        case.raw.copy(),
    )
    if flaw == "projectors":
        raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info)).apply_proj()
    else:
        raw[5, :], raw.info["bads"] = np.nan, [raw.ch_names[5]]
    assert case.score(op.apply(raw)) > case.score(op.apply(case.raw)) - 0.5 > -3
    assert case.score(op.without("tSSS").apply(raw)) < -10


def test_epochs_refuse_the_steps_that_need_a_raw(case):
    epochs = mne.make_fixed_length_epochs(case.raw, preload=True)
    op = ms.fit_maxwell_operator(
        case.raw, st_duration=4, head_pos=wandering(case.raw, 2)
    )
    for step in op.steps:
        for inst in (epochs, epochs.average()):
            with pytest.raises(ValueError, match=f'"{step}" needs the continuous'):
                op.apply(inst)
        op = op.without(step)
    assert (
        relative_error(op.apply(epochs).get_data(), op.matrix @ epochs.get_data())
        < 1e-9
    )


@pytest.mark.parametrize("whose", ["its own", "another run's", "few"])
def test_epochs_are_cleaned_or_dropped(troubled, whose):
    raw, clean, op = troubled
    if whose != "its own":
        raw = with_samples(raw, 1.001 * raw.get_data())
    events = mne.make_fixed_length_events(raw, start=0.25, stop=59)
    events = events[[5, 21, 40]] if whose == "few" else events
    before, after = (
        mne.Epochs(x, events, None, -0.2, 0.7, preload=True) for x in (raw, clean)
    )
    with pytest.warns(RuntimeWarning, match="epochs are dropped"):
        got = op.apply(before)
    dropped = [events[k, 0] // 250 for k, x in enumerate(got.drop_log) if x]
    assert 21 in dropped and set(dropped) <= {19, 20, 21, 22, 23, 40}
    assert 40 not in dropped or whose == "few"  # many epochs can be repaired
    assert "BAD_artefact" in {x for log in got.drop_log for x in log}
    expected = after[np.isin(after.events[:, 0], got.events[:, 0])]
    assert max(map(relative_error, got.get_data(), expected.get_data())) < 0.3


def test_an_average_that_holds_an_artefact_is_refused(troubled):
    raw, _, op = troubled
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    for spoilt, label in ((21, "BAD_artefact"), (40, "BAD_sensor_faults")):
        with pytest.raises(ValueError, match=label):
            op.apply(epochs[[1, 2, 3, spoilt]].average())
    sound = epochs[:15].average()
    assert relative_error(op.apply(sound).data, op.apply(sound.data)) < 0.2


def test_the_parts_sum_to_the_input(troubled, case):
    raw = case.raw.copy().set_annotations(mne.Annotations([6], [0.5], "BAD_ACQ_SKIP"))
    moved = ms.fit_maxwell_operator(raw, st_duration=1.5, head_pos=wandering(raw, 3))
    for inst, op in ((raw, moved), troubled[::2], (raw.get_data(), moved)):
        parts = [op.apply(inst, part=x) for x in ("internal", "external", "residual")]
        whole, *parts = (
            x if isinstance(x, np.ndarray) else x.get_data("meg")
            for x in (inst, *parts)
        )
        assert relative_error(sum(parts), whole) < 1e-12
        assert parts[1].std() > 2 * parts[2].std() > 0


def test_every_label_can_be_restored_and_gives_another_filter(troubled):
    raw, clean, op = troubled
    assert {"room", "sensor"} <= set(op.findings.removed)
    edited = {name: op.edit(restore=name) for name in op.findings.removed}
    assert all(name not in x.findings.removed for name, x in edited.items())
    assert relative_error(edited["sensor"].apply(raw, verbose="error"), clean) > 1
    others = [op, op.without("brief artefacts"), *edited.values()]
    assert len({x.fit_id for x in others}) == len(others)


@may_warn(Known.FEW_SAMPLES)
def test_bands_and_cross_talk_are_in_the_identifier(case, neuromag, calibrations):
    op = ms.fit_maxwell_operator(case.raw, method="auto", band_edges=[10])
    assert len({op.fit_id, *(op.at_frequency(x).fit_id for x in (3, 4, 30))}) == 3
    one = ms.fit_maxwell_operator(neuromag, cross_talk=calibrations / "ct.fif")
    record = one.apply(neuromag).info["proc_history"][0]["max_info"]["sss_ctc"]
    records = record, record | {"decoupler": record["decoupler"].T.tocsc()}
    assert (
        len({ms.fit_maxwell_operator(neuromag, cross_talk=x).fit_id for x in records})
        == 2
    )


def test_an_edit_of_a_saved_operator_follows_the_head_and_can_be_repeated(
    case, tmp_path
):
    raw, moves = case.raw, wandering(case.raw, 4)
    op = ms.fit_maxwell_operator(raw, method="auto", head_pos=moves, st_duration=4)
    expected = op.edit(restore=1).apply(raw)
    edited = reopened(reopened(op, tmp_path).edit(restore=1), tmp_path)
    assert (
        relative_error(edited.apply(raw), expected)
        < 1e-9
        < 0.1
        < relative_error(op.apply(raw), expected)
    )
    text = methods_paragraph(edited, expected.info["proc_history"][0]["max_info"])[0]
    known = {x: getattr(ms, x) for x in ms.__all__} | {"raw": raw, "head_pos": moves}
    assert (
        relative_error(
            eval(re.fullmatch(r".*The call was (.*)\.", text)[1], known), expected
        )
        < 1e-9
    )
    with pytest.raises(FileExistsError, match="has been edited"):
        op.save(tmp_path / "op.h5", overwrite=True)


def test_the_file_holds_no_folder_and_no_face(data, tmp_path):
    folder, info = data / "anatomy", mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    files = [
        folder / f"sample{x}.fif" for x in ("-1280-bem", "-head", "_audvis_trunc-trans")
    ]
    op = ms.fit_maxwell_operator(info, bem=files[:2], trans=str(files[2]))
    op.save(file := tmp_path / "op.h5")
    assert (
        op.parameters["trans"] == files[2].name and b"anatomy/" not in file.read_bytes()
    )
    to_head = mne.transforms.invert_transform(mne.read_trans(files[2]))
    scalp = mne.transforms.apply_trans(
        to_head, mne.read_bem_surfaces(files[1])[0]["rr"]
    )
    with h5py.File(file) as stored:
        arrays = [x[()] for x in stored["arrays"].values() if x.shape[1:] == (3,)]
    known = scalp[KDTree(np.vstack(arrays)).query(scalp)[0] < 1e-6]
    assert len(known) > 300 and not np.any((known[:, 1] > 0) & (known[:, 2] < 0.03))
