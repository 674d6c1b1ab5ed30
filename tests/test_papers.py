"""The claims of the papers, as benchmarks/reproduce.py measures them."""

import pytest
from helpers import Known, may_warn
from papers import helle, mcpherson, taulu


def figures(rows):
    return [ours for ours, _ in rows.values()]


def test_esss_shields_from_known_interference_only():
    sss, esss, sss_unknown, esss_unknown = figures(helle.shielding())
    assert 10 < sss < 100 and esss > 100_000
    assert 0.7 < esss_unknown / sss_unknown < 1.4


@pytest.mark.slow
def test_esss_keeps_sources_in_place():
    assert figures(helle.localisation())[0] < 2


@pytest.mark.slow
def test_band_components_remove_a_vibration():
    plain, tuned = figures(helle.vibration())
    assert plain < 2 and tuned > 20


def test_tsss_removes_a_dipole_on_the_scalp():
    kept, left, kept_strong, left_strong = figures(taulu.scalp_artefact())
    assert min(kept, kept_strong) > 0.85 and max(left, left_strong) < 0.05
    assert 88.5 < figures(taulu.orthogonality())[0] < 90


@pytest.mark.slow
def test_short_windows_damp_a_response():
    kept = figures(taulu.window_length())
    assert kept == sorted(kept) and kept[0] < 0.85 and kept[2] > 0.95


def test_neuromag_bases(data):
    rows = {name: ours for name, (ours, _) in mcpherson.neuromag_bases(data).items()}
    assert abs(rows["SSS: condition, internal"] / 153 - 1) < 0.05
    assert abs(rows["SSS: condition, whole"] / 186 - 1) < 0.05
    assert abs(rows["SSS: angle to a dipole (°)"] - 0.15) < 0.01
    assert abs(rows["mSSS: columns at 0.005"] - 115) <= 3


def test_second_origin_follows_a_source_near_the_sensors():
    *_, sss, msss = figures(mcpherson.deviated_helmet())
    assert msss < 2 and sss > 5 * msss


@may_warn(Known.LOSS, Known.BIAS, "The digitised head does not")
def test_known_source_gains_tenfold():
    sss, iterative, foster = figures(mcpherson.known_source())
    assert foster > 10 * max(1, sss, iterative)


@pytest.mark.exhaustive
@may_warn(
    Known.BIAS, ".*Epochs are not baseline corrected", ".*The noise given is as large"
)
def test_foster_withstands_a_magnetometer_artefact():
    raw, sss, foster = figures(mcpherson.phantom(["diagonal"]))
    assert foster < raw < sss


def test_spheroidal_basis_holds_dipoles(data):
    near, middle, far = figures(mcpherson.spheroid_angles(data))
    assert near < 0.05 and middle < 0.2 and far < 2


def test_tables_3_2_and_3_4(data):
    norm, angle, on_magnetometers = figures(mcpherson.neuromag_angles(data))[:3]
    assert abs(norm / 122 - 1) < 0.01
    assert abs(angle - 23.1) < 0.2 and abs(on_magnetometers - 5.18) < 0.02
