"""Calibration and head-position files as people save them."""

import re
import tracemalloc

import numpy as np
import pytest
from helpers import wandering

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended
from mne_mssss.movement.trajectory import read_head_positions

FORMS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: (text + " \n\t\n\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ",").replace("\n", ",,\n").encode(),
    "quotes": lambda text: re.sub(r"(\S+) ?", r'"\1",', text).encode(),
    "one column": lambda text: re.sub(r"(.+)", r'"\1"', text).encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "whole numbers as 113.0": lambda text: re.sub(
        r"(?m)^(\d+) ", r"\1.0 ", text
    ).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_files_as_people_save_them(squid, form, tmp_path):
    positions = wandering(squid.raw, 2).round(6)
    table = "".join(" ".join(map(str, row)) + "\n" for row in positions)
    locs = np.array([ch["loc"] for ch in squid.raw.info["chs"]]).round(6)
    terms = np.where(np.array(squid.raw.get_channel_types()) == "mag", 1.01, 0.002)
    names = squid.raw.ch_names
    calibration = {"ch_names": names, "locs": locs, "imb_cals": terms[:, None]}
    rows = zip(names, locs, terms, strict=True)
    text = "".join(f"{int(n[3:])} {' '.join(map(str, x))} {t}\n" for n, x, t in rows)
    (tmp_path / "é cal.dat").write_bytes(FORMS[form](text))
    expected = maxwell_filter_extended(
        squid.raw, head_pos=positions, calibration=calibration
    )
    for header in ("", " Time q1 q2 q3 q4 q5 q6 g-value error velocity\n"):
        (tmp_path / "é run.pos").write_bytes(FORMS[form](header + table))
        actual = maxwell_filter_extended(
            squid.raw,
            head_pos=tmp_path / "é run.pos",
            calibration=tmp_path / "é cal.dat",
        )
        np.testing.assert_array_equal(actual.get_data(), expected.get_data())


def test_no_head_position_is_dropped_without_a_word(opm, tmp_path):
    rows = [" ".join(map(str, row)) for row in wandering(opm.raw, 3)]
    file = tmp_path / "run.pos"
    file.write_text("\n".join(["# a remark", rows[0], "# " + rows[1], rows[2]]))
    with pytest.warns(RuntimeWarning, match="left out line 3,"):
        maxwell_filter_extended(opm.raw, head_pos=file)
    file.write_text("\n".join([rows[0], "1.5" + " nan" * 9, rows[2]]))
    with pytest.warns(RuntimeWarning, match="left out line 2,"):
        maxwell_filter_extended(opm.raw, head_pos=file)
    for first in ("lost" + rows[0][rows[0].index(" ") :], "1.0 0.1"):
        file.write_text("\n".join([first, *rows[1:]]))
        with pytest.raises(ValueError, match="line 1"):
            maxwell_filter_extended(opm.raw, head_pos=file)
    file.write_text("\n".join(["q1 Time q2 q3 q4 q5 q6 g error velocity", *rows]))
    with pytest.raises(ValueError, match="not in MaxFilter's order"):
        maxwell_filter_extended(opm.raw, head_pos=file)


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize(
    "header", ["", "Time q1 q2 q3 q4 q5 q6 g-value error velocity"]
)
def test_long_position_tables(tmp_path, delimiter, header):
    table = np.random.default_rng(0).uniform(0, 0.1, (4500, 10))
    file, header = tmp_path / "a.pos", header.replace(" ", delimiter)
    np.savetxt(file, table, delimiter=delimiter, header=header, comments="")
    assert file.stat().st_size > 1e6
    np.testing.assert_array_equal(read_head_positions(file), table)
    if header:
        file.write_text(
            file.read_text().replace("q1", "q7").replace("q2", "q1").replace("q7", "q2")
        )
        with pytest.raises(ValueError, match="MaxFilter's order"):
            read_head_positions(file)


def test_a_table_past_its_limit_is_refused_unread(tmp_path):
    with (file := tmp_path / "cal.tsv").open("wb") as handle:
        handle.truncate(51_000_000)
    with pytest.raises(
        ValueError, match="has 51 MB, and a sensor calibration at most 50"
    ):
        ms.read_sensor_calibration(file)
    with pytest.raises(ValueError, match="is no text file"):
        read_head_positions(file)


def test_a_long_export_needs_less_memory_than_its_text(opm, tmp_path):
    heading = [
        "Format Version,1.22,Rotation Type,XYZ,Length Units,Meters",
        ",," + ",".join(["Rigid Body"] * 6 + ["Marker"] * 60),
        ",," + ",".join(["helmet"] * 66),
        ",," + ",".join(["Rotation"] * 3 + ["Position"] * 63),
        "Frame,Time," + ",".join("XYZ" * 22),
    ]
    values = np.random.default_rng(0).uniform(size=(9000, 66)).round(6)
    table, file = np.c_[range(9000), np.arange(9000) / 100, values], tmp_path / "a.csv"
    np.savetxt(file, table, "%.6f", ",", header="\n".join(heading), comments="")
    read = ms.read_motion_capture
    tracemalloc.start()
    motion, peak = read(file, opm.raw, start=0), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(motion.positions, values[:, 3:6])
    assert peak < file.stat().st_size


def test_totals_and_wide_digits_in_a_table_of_sensors(tmp_path):
    rows = ["name Px Py Pz Ox Oy Oz gain cal_error", "a １０．５ 2 3 0 0 1 1.1 0.01"]
    (file := tmp_path / "cal.tsv").write_text(
        "\n".join([*rows, "Total" + " 1" * 8]), "utf-8"
    )
    with pytest.warns(RuntimeWarning, match="cal.tsv: left out line 3, which sums"):
        found = ms.read_sensor_calibration(file)
    assert found.ch_names == ["a"] and found.positions[0, 0] == 0.0105
    file.write_text("\n".join(rows).replace("１０．５", "10²"), "utf-8")
    with pytest.raises(ValueError, match="line 2: '10²' is not a finite number"):
        ms.read_sensor_calibration(file)
