"""Tables of sensors as SPM and the helmets' makers write them."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import relative_error

import mne_mssss as ms
from mne_mssss.forward.sensors import sensor_numbers

SPM = "name\tPx\tPy\tPz\tOx\tOy\tOz\tgain\tcal_error"


def write(file, info, heading=SPM, unit=1e3, more="\t1.02\t0.01", last=""):
    rows = [
        "\t".join([x["ch_name"], *map(str, np.r_[unit * x["loc"][:3], x["loc"][9:]])])
        + more
        for x in info["chs"]
    ]
    file.write_text("\n".join([heading, *rows, last]))
    return file


def test_spms_error_may_be_in_femtotesla(opm, tmp_path):
    file = write(tmp_path / "a.tsv", opm.raw.info, more="\t1.02\t900")
    found = ms.read_sensor_calibration(file)
    assert not found.failed and np.all(found.gains == 1.02)
    plt.close(found.plot(show=False))
    write(file, opm.raw.info, more="\t1.02\t0.3")
    assert ms.read_sensor_calibration(file).failed == opm.raw.ch_names


def test_centimetres_are_refused_unless_named(opm, tmp_path):
    file = write(tmp_path / "a.tsv", opm.raw.info, unit=100)
    with pytest.raises(ValueError, match="must be in millimetres or metres"):
        ms.read_sensor_calibration(file)
    write(file, opm.raw.info, SPM.replace("Px\tPy\tPz", "Px_cm\tPy_cm\tPz_cm"), 100)
    found = ms.read_sensor_calibration(file).positions
    assert relative_error(found, [x["loc"][:3] for x in opm.raw.info["chs"]]) < 1e-9


def test_a_total_is_no_sensor(opm, tmp_path):
    file = write(tmp_path / "a.tsv", opm.raw.info, last="Grand Total" + "\t3" * 8)
    with pytest.warns(RuntimeWarning, match="sums up the others"):
        assert ms.read_sensor_calibration(file).ch_names == opm.raw.ch_names


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [("cerca_adult_L", 192, -0.043233), ("fil_dual_axis", 68, 0.05087649)],
)
def test_real_helmets_tables(data, name, count, first):
    found = ms.read_sensor_calibration(data / f"helmets/{name}.tsv")
    assert len(found.ch_names) == count and not found.failed
    assert found.positions[0, 0] == pytest.approx(first) and np.all(found.gains == 1)


def test_cercas_table_places_a_recording_without_positions(opm, tmp_path):
    heading = "Sensor\tPx\tPy\tPz\tOx\tOy\tOz\tName\tLayx\tLayy"
    slots = [f"{x}\t0\t0\t0.1\t0\t0\t1\tT1 X\t0\t0\n" for x in ("", "none", "None")]
    empty = "".join(slots) + "Helmet:\tAdult L\tCreated:\t1\t2\t2023"
    file = write(tmp_path / "a.tsv", opm.raw.info, heading, 1, "\tFL1 X\t0\t0", empty)
    bare = opm.raw.copy().rename_channels(lambda x: f"{x[:-1]}[{x[-1]}]")
    for ch in bare.info["chs"]:
        ch["loc"][:] = np.nan
    table = ms.read_sensor_calibration(file)
    ours, theirs = (
        ms.maxwell_filter_extended(x, method="msss", calibration=y).get_data()
        for x, y in ((table.apply(bare), file), (opm.raw, file))
    )
    plain = ms.maxwell_filter_extended(opm.raw, method="msss").get_data()
    # The table does not say how a sensor's square cell is turned about its axis.
    assert relative_error(ours, plain) < 0.01 and relative_error(theirs, plain) < 1e-6


def test_a_serial_number_may_end_in_an_axis():
    names = [f"G2-1{serial}-{axis}" for serial in "XYZ" for axis in "YZ"]
    chs = mne.create_info(names, 250.0, "mag")["chs"]
    assert sensor_numbers(chs).tolist() == [0, 0, 1, 1, 2, 2]
