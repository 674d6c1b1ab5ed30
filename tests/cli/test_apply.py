"""Overruling a filter from the shell, and saying how to repeat it."""

import html
import os
import re

import mne
import numpy as np
import pytest
from helpers import relative_error, wandering

import mne_mssss as ms
from mne_mssss.cli import main


def run(line):
    return main(line.split())


@pytest.fixture
def raw(opm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("Smith")
    raw = ms.simulation.add_hazards(opm, "eyes").raw.crop(0, 12)
    raw.save("Smith/a_raw.fif", fmt="double")
    np.savetxt("Smith/a.pos", wandering(raw, 3))
    return raw


@pytest.mark.slow
def test_apply_repeats_a_filter_and_overrules_it(raw, capsys):
    flags = "--method auto --st-duration 4 --head-pos Smith/a.pos --operator a.h5"
    assert run(f"filter Smith/a_raw.fif b_raw.fif {flags}") == 0
    assert run("apply a.h5 Smith/a_raw.fif c_raw.fif") == 0
    assert relative_error(*map(mne.io.read_raw, ("b_raw.fif", "c_raw.fif"))) < 1e-9
    op = ms.read_maxwell_operator("a.h5")
    kept = next(k for k, x in enumerate(op.findings.components) if not x.is_removed)
    edit = f"--restore eyes 1 --remove {kept} --operator edited.h5"
    assert run(f"apply a.h5 Smith/a_raw.fif d_raw.fif {edit}") == 0
    expected = op.edit(restore=["eyes", 1], remove=kept).apply(raw, verbose="error")
    assert relative_error(mne.io.read_raw("d_raw.fif"), expected) < 1e-6
    assert ms.read_maxwell_operator("edited.h5").fit_id == ms.get_fit_id(expected)
    assert run("filter Smith/a_raw.fif b_raw.fif --operator edited.h5 --overwrite") == 1
    assert "mne-mssss apply" in capsys.readouterr().err
    assert ms.read_maxwell_operator("edited.h5").fit_id == ms.get_fit_id(expected)
    assert run("apply a.h5 Smith/a_raw.fif e_raw.fif --restore nose") == 1
    assert "No removed component is named 'nose'" in capsys.readouterr().err


@pytest.mark.slow
def test_a_report_names_no_folder_and_its_call_gives_the_same_samples(raw, tmp_path):
    pose = mne.Transform("meg", "head", mne.transforms.translation(0.004, 0, 0))
    mne.write_trans("Smith/head-trans.fif", pose)
    with open("Smith/a.pos", "a") as file:
        print("99" + " nan" * 9, file=file)  # draws a warning that names the file
    folder = tmp_path / "Smith"
    flags = f"--head-pos {folder}/a.pos --dev-head-t {folder}/head-trans.fif"
    words = (
        f"filter {folder}/a_raw.fif b_raw.fif {flags} --report a.html --operator a.h5"
    )
    assert main([*words.split(), "--method", "msss", "--bads", "OPM002 X"]) == 0
    page, clean = (tmp_path / "a.html").read_text(), mne.io.read_raw("b_raw.fif")
    assert "a.pos: left out" in page and "Smith" not in re.sub('base64,[^"]*', "", page)
    assert b"Smith" not in (tmp_path / "a.h5").read_bytes()
    again = ms.read_maxwell_operator("a.h5").apply(raw)
    assert relative_error(again, clean) < 1e-6
    np.testing.assert_allclose(again.info["dev_head_t"]["trans"], pose["trans"])
    os.chdir(folder)
    call = html.unescape(re.search(r"The call was (.*?)\.</p>", page)[1])
    with pytest.warns(RuntimeWarning, match="left out"):
        assert relative_error(eval(f"ms.{call}"), clean) < 1e-6
