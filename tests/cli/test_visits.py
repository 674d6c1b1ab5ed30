"""The command finds the visits among its inputs, and fits each once."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import Known, head_centre, matrix_rank, may_warn, relative_error, simulate

import mne_mssss as ms
from mne_mssss._utils.mne_private import set_info
from mne_mssss.cli import main

NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
FOSTER = "--method", "foster"
pytestmark = may_warn(Known.BIAS)


@pytest.fixture
def runs(opm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    return [opm.raw.copy().crop(0, 4), opm.raw.copy().crop(5, 9)]


def filtered(runs, *flags, names=("a_raw", "b_raw"), status=0):
    files = [f"{name}.fif" for name in names]
    for raw, file in zip(runs, files, strict=False):
        raw.save(file, fmt="double", overwrite=True)
    assert main(["filter", *files, "out", *flags]) == status
    return [mne.io.read_raw(x) for x in sorted(Path("out").glob("*.fif"))]


def count_fits(outputs):
    return len({ms.get_fit_id(x) for x in outputs})


@pytest.mark.parametrize(
    ("names", "flags", "count"),
    [
        (("faces_raw", "houses_raw"), [], 1),
        (("faces_raw", "houses_raw"), ["--apart"], 2),
        (("sub-1_run-1_meg", "sub-1_run-2_meg"), [], 1),
        (("sub-1_ses-a_meg", "sub-1_ses-b_meg"), [], 2),
        (("sub-1_run-1_meg", "sub-2_run-1_meg"), [], 2),
        (("sub-1_run-1_meg", "sub-2_run-1_meg"), ["--together"], 2),
    ],
)
def test_names_and_flags(runs, names, flags, count, capsys):
    assert count_fits(filtered(runs, *FOSTER, *flags, names=names)) == count
    said = capsys.readouterr().out
    assert (f"Visit {count} of {count}, with one fit" in said) != ("--apart" in flags)


@pytest.mark.parametrize("difference", ["day", "subject", "slots"])
def test_headers_tell_visits_apart(runs, difference):
    for number, raw in enumerate(runs):
        if difference == "day":
            raw.set_meas_date(NOON + timedelta(days=number))
        elif difference == "subject":
            raw.info["subject_info"] = {"his_id": f"s{number}"}
        else:
            raw.info["dev_head_t"] = None
            set_info(raw.info, dig=None)
            for ch in raw.info["chs"]:
                ch["loc"][:3] *= 1 + 0.05 * number
    assert count_fits(filtered(runs, *FOSTER)) == 2
    if difference == "subject":
        with pytest.raises(ValueError, match="name different subjects"):
            ms.maxwell_filter_runs(runs)


def test_a_bad_file_stops_no_other_and_a_rerun_finds_the_same_fit(runs):
    Path("c_raw.fif").write_bytes(b"no recording")
    names = "a_raw", "b_raw", "c_raw"
    first = filtered(runs, *FOSTER, names=names, status=1)
    assert len(first) == 2 and count_fits(first) == 1
    Path("out/b_raw_sss.fif").unlink()
    assert count_fits([*first, *filtered(runs, *FOSTER, status=1)]) == 1


@pytest.mark.slow
def test_workers_take_whole_visits(runs):
    names = [f"sub-{x}_run-{y}_meg" for x in "12" for y in "12"]
    outputs = filtered(runs * 2, *FOSTER, "--jobs", "2", names=names)
    assert len(outputs) == 4 and count_fits(outputs[:2]) == count_fits(outputs[2:]) == 1


@pytest.mark.parametrize("shift", [0.004, 0.024])
def test_each_run_stays_where_it_is(shift, runs):
    info = ms.simulation.make_opm_array("triaxial", 40, gap=0.025)
    runs = [simulate(info, 8, seed=k, interference=1e-12).raw for k in (0, 0)]
    runs[1].info["dev_head_t"]["trans"][1, 3] += shift
    outputs = filtered(runs, "--method", "auto", "--operator", "out")
    assert count_fits(outputs) == 1
    centre, operators = head_centre(info), sorted(Path("out").glob("*.h5"))
    matrices = [ms.read_maxwell_operator(x).matrix for x in operators]
    for raw, out, matrix in zip(runs, outputs, matrices, strict=True):
        poses = (x.info["dev_head_t"]["trans"] for x in (raw, out))
        np.testing.assert_allclose(*poses, atol=1e-6)
        field = ms.simulation.current_dipole_fields(
            raw.info, centre + np.array([0.02, 0, 0.045]), [0, 1e-8, 0], centre
        )
        assert relative_error(matrix @ field, field) < 0.07
    ranks = [matrix_rank(x, 1e-6) for x in (matrices[0], np.hstack(matrices))]
    assert (ranks[0] == ranks[1]) == (shift < 0.02)


def test_a_failed_check_has_a_status_of_its_own(runs):
    radial = simulate(ms.simulation.make_opm_array("radial", 64), 4).raw
    flags = "--method", "msss", "--check"
    assert len(filtered([radial], *flags, names=["a_raw"], status=3)) == 1
    filtered([radial], *flags, "--overwrite", names=["a_raw", "absent_raw"], status=1)
