"""The check speaks of the very filter that ran, or says that it cannot."""

import csv
import gc
import weakref
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import Known, epochs_of, may_warn, wandering, with_samples

import mne_mssss as ms
from mne_mssss.cli import main


def figures(verdict):
    return verdict.kept, verdict.detail, verdict.remainder


def reread(op, folder):
    op.save(folder / "op.h5", overwrite=True)
    return ms.read_maxwell_operator(folder / "op.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [{"method": "auto"}, {"method": "amm", "st_duration": 0.25}, {"ext_order": 0}],
    ids=str,
)
@may_warn(Known.SHORT_WINDOW)
def test_arguments_operator_and_file_get_one_verdict(opm, arguments, tmp_path):
    op = ms.fit_maxwell_operator(opm.raw, **arguments)
    first, *others = (
        ms.check_filter(opm.raw, **given)
        for given in (arguments, {"operator": op}, {"operator": reread(op, tmp_path)})
    )
    assert first.ok == (arguments == {"method": "auto"})
    for verdict in others:
        assert figures(verdict) == pytest.approx(figures(first), rel=1e-6)
        assert (verdict.reasons, verdict.warnings) == (first.reasons, first.warnings)


@pytest.mark.slow
def test_an_operator_from_another_room_is_not_fitted_again(opm):
    op = ms.fit_maxwell_operator(opm.raw, method="auto")
    field = ms.simulation.magnetic_dipole_fields(opm.raw.info, [0.1, 0.1, 0], [0, 0, 1])
    raw = opm.raw.copy()
    raw._data += 1e-10 * field / abs(field).max() * np.sin(50 * raw.times)
    assert ms.check_filter(raw, method="auto").ok
    verdict = ms.check_filter(raw, operator=op.without("lasting interference"))
    assert "Interference and noise remain" in verdict.reasons[0]


@pytest.mark.slow
def test_the_verdict_of_a_common_fit_is_that_of_its_file(opm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = {"a": opm.raw.copy().crop(0, 10), "b": opm.raw.copy().crop(10)}
    runs["b"].info["dev_head_t"]["trans"][0, 3] += 0.004
    runs["b"].reorder_channels(runs["b"].ch_names[::-1])
    files = [str(raw.save(f"{name}_raw.fif")[0]) for name, raw in runs.items()]
    Path("out").mkdir()
    flags = "--together --check --quiet --method auto --st-duration 5 --operator out"
    assert main(["filter", *files, "out", *flags.split(), "--bads", "OPM002 X"]) == 0
    with open("out/maxwell_check.csv", encoding="utf-8-sig") as table:
        rows = list(csv.DictReader(table))
    for name, file, row in zip(runs, files, rows, strict=True):
        op = ms.read_maxwell_operator(f"out/{name}-maxwell.h5")
        verdict = ms.check_filter(mne.io.read_raw(file), operator=op)
        printed = [row[x] for x in ("kept", "detail", "remainder")]
        assert printed == [f"{x:.3f}" for x in figures(verdict)]
        assert verdict.kept == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_movement_is_checked_only_where_it_is_known(opm, tmp_path):
    arguments = {"method": "esss", "empty_room": opm.empty_room}
    positions = wandering(opm.raw, 3, step=1e-5)
    op = ms.fit_maxwell_operator(opm.raw, **arguments, head_pos=positions)
    assert ms.check_filter(opm.raw, operator=op).ok
    assert ms.check_filter(opm.raw.copy().crop(5), operator=reread(op, tmp_path)).ok
    for other in (with_samples(opm.raw, -opm.raw.get_data()), epochs_of(opm.raw)):
        (reason,) = ms.check_filter(other, operator=op).reasons
        assert '"movement compensation" cannot be checked' in reason


@may_warn("External pattern 0 lies")
@pytest.mark.slow
def test_the_subjects_anatomy_and_named_patterns_go_with_the_file(
    squid, data, tmp_path
):
    raw, folder = squid.raw.copy(), data / "anatomy"
    raw.info["dev_head_t"] = mne.io.read_info(data / "neuromag/test-ave.fif.gz")[
        "dev_head_t"
    ]
    implant = ms.simulation.current_dipole_fields(
        raw.info, [0.03, 0.02, 0.09], [0, 1e-6, 0], [0, 0.02, 0.06]
    )
    raw._data += implant * np.sin(70 * raw.times)
    op = ms.fit_maxwell_operator(
        raw,
        method="auto",
        bem=folder / "sample-1280-bem.fif",
        trans=folder / "sample_audvis_trunc-trans.fif",
        ext_patterns=implant,
    )
    verdict = ms.check_filter(raw, operator=reread(op, tmp_path))
    assert verdict.ok, verdict.reasons


@pytest.mark.parametrize("n_times", [5, 50, 250])
@pytest.mark.slow
def test_too_few_samples_never_pass(opm, n_times):
    raw = opm.raw.copy().crop(0, opm.raw.times[n_times - 1])
    verdict = ms.check_filter(raw, method="auto")
    assert not verdict.ok and "cannot be checked" in verdict.reasons[-1]


def test_data_without_noise_never_pass(opm):
    filtered = ms.maxwell_filter_extended(opm.brain, int_order=4).get_data()
    verdict = ms.check_filter(mne.io.RawArray(filtered, opm.raw.info))
    assert not verdict.ok and "cannot be checked" in verdict.reasons[-1]


def test_a_check_that_cannot_be_made_costs_no_output(opm, tmp_path, capsys):
    raw = opm.raw.copy().set_annotations(mne.Annotations(0, 20, "BAD_all"))
    source, output = raw.save(tmp_path / "a_raw.fif")[0], tmp_path / "b_raw.fif"
    assert main(["filter", str(source), str(output), "--check", "--quiet"]) == 3
    said = capsys.readouterr().out
    assert "could not be checked" in said and "BAD" in said and "passes" not in said
    assert mne.io.read_raw(output).n_times == raw.n_times


def test_an_operator_takes_no_arguments_and_no_other_sensors(opm, squid):
    op = ms.fit_maxwell_operator(opm.raw.info)
    with pytest.raises(ValueError, match="int_order cannot change it"):
        ms.check_filter(opm.raw, operator=op, int_order=5)
    with pytest.raises(ValueError, match="does not fit the data"):
        ms.check_filter(squid.raw, operator=op)
    with pytest.raises(TypeError, match="Expected a MaxwellOperator"):
        ms.check_filter(opm.raw, operator="op.h5")


def test_an_operator_keeps_no_recording_alive(opm):
    raw, room = opm.raw.copy(), opm.empty_room.copy()
    op = ms.fit_maxwell_operator(
        raw, method="auto", empty_room=room, head_pos=wandering(raw, 2, step=1e-5)
    )
    alive = [weakref.ref(raw), weakref.ref(room)]
    del raw, room
    gc.collect()
    assert op.rank and [x() for x in alive] == [None, None]
