"""Dead and broken channels are found unasked, and nothing else is taken for one."""

import mne
import numpy as np
import pytest
from helpers import (
    METHODS,
    Known,
    epochs_of,
    head_centre,
    may_warn,
    preset,
    relative_error,
    said,
    simulate,
    with_samples,
)

import mne_mssss as ms

ROW = 7
pytestmark = may_warn(Known.BIAS, Known.LOSS, Known.NOISE_GAIN, Known.LOW_ORDER)
FAULTS = {
    "flat": lambda x, noise, t: 0 * x + 1e-9,
    "flat from halfway": lambda x, noise, t: x * (t < t.mean()),
    "off": lambda x, noise, t: 1e-15 * noise,
    "deaf": lambda x, noise, t: 2e-13 * noise,
    "noisy": lambda x, noise, t: x + 5e-12 * noise,
    "noisy at the end": lambda x, noise, t: x + 2e-11 * noise * (t > 1.3 * t.mean()),
    "wandering": lambda x, noise, t: x + 1e-12 * np.cumsum(noise),
    "humming": lambda x, noise, t: x + 2e-11 * np.sin(2 * np.pi * 37 * t),
}


def spoilt(raw, fault, rows=(ROW,)):
    data = raw.get_data()
    noise = np.random.default_rng(0).normal(size=raw.n_times)
    for row in rows:
        data[row] = FAULTS[fault](data[row], noise, raw.times)
    return with_samples(raw, data)


def found(inst, **kwargs):
    return said(lambda: ms.fit_maxwell_operator(inst, **kwargs))[0].bads


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found(opm, fault):
    assert found(spoilt(opm.raw, fault), method="amm") == [opm.raw.ch_names[ROW]]


def test_the_axes_of_one_sensor_do_not_vouch_for_each_other(opm):
    raw = spoilt(opm.raw, "noisy", (6, 7, 8))
    assert found(raw, method="amm") == raw.ch_names[6:9]


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"sss", "auto"}))
def test_the_result_is_that_with_the_channel_marked(opm, method):
    raw, kwargs = spoilt(opm.raw, "noisy").crop(0, 6), preset(method, opm)
    with pytest.warns(RuntimeWarning, match="very noisy channels as bad: OPM003 Y$"):
        clean = ms.maxwell_filter_extended(raw, **kwargs)
    marked = ms.maxwell_filter_extended(raw, **kwargs, bads=[raw.ch_names[ROW]])
    assert relative_error(clean, marked) < 1e-9
    assert found(raw, **kwargs, auto_bad=False) == []


def test_sss_leaves_it_in_only_where_mne_would_run(opm):
    raw = spoilt(opm.raw, "flat").crop(0, 4)
    clean = ms.maxwell_filter_extended(raw)
    assert relative_error(clean, mne.preprocessing.maxwell_filter(raw)) < 1e-6
    small, epochs = raw.copy().pick(raw.ch_names[:75]), epochs_of(raw, preload=True)
    assert found(small) == found(epochs) == [raw.ch_names[ROW]]
    assert found(raw, empty_room=opm.empty_room) == [raw.ch_names[ROW]]


def test_a_channel_that_breaks_in_one_of_many_runs(opm):
    runs = [opm.raw.copy().crop(k, k + 3) for k in range(0, 15, 3)]
    runs.append(spoilt(opm.raw, "noisy").crop(16, 19))
    (_, ops), _ = said(
        lambda: ms.maxwell_filter_runs(runs, method="amm", return_operator=True)
    )
    assert {tuple(op.bads) for op in ops} == {(opm.raw.ch_names[ROW],)}


@pytest.mark.parametrize(("axes", "count"), [("radial", 20), ("triaxial", 40)])
@pytest.mark.parametrize("seed", range(3))
def test_a_strong_focal_source_is_no_bad_channel(axes, count, seed):
    raw = simulate(ms.simulation.make_opm_array(axes, count), 6, seed=seed).raw
    rng, centre = np.random.default_rng(seed), head_centre(raw.info)
    sensor = raw.info["chs"][rng.integers(count)]["loc"][:3]
    up = (sensor - centre) / np.linalg.norm(sensor - centre)
    side = np.cross(up, rng.normal(size=3))
    side /= np.linalg.norm(side)
    cortex = ms.simulation.current_dipole_fields(
        raw.info, sensor - 0.016 * up + 0.008 * side, np.cross(up, side), centre
    )
    coil = ms.simulation.magnetic_dipole_fields(raw.info, sensor - 0.008 * up, up)
    # On a sparse array one sensor alone sees a coil, which nothing tells from a fault.
    for field in (cortex, coil)[: 1 + (count > 20)]:
        wave = 1e-10 / np.abs(field).max() * rng.normal(size=raw.n_times)
        assert (
            found(with_samples(raw, raw.get_data() + field * wave), method="amm") == []
        )


@may_warn("Reconstructing very")
def test_the_real_subject_has_one_broken_channel(data):
    raw = mne.io.read_raw(data / "neuromag/subject_24s_raw.fif")
    assert ms.fit_maxwell_operator(raw, method="amm").bads == ["MEG 2443"]


@pytest.mark.parametrize("fault", ["flat", "noisy"])
def test_an_operator_notices_a_channel_that_has_broken_since(opm, fault):
    op = ms.fit_maxwell_operator(opm.raw.info, method="amm")
    with pytest.warns(RuntimeWarning, match="OPM003 Y are bad in the data"):
        clean = op.apply(raw := spoilt(opm.raw, fault))
    assert not raw.info["bads"]
    raw.info["bads"] = ["OPM003 Y"]
    assert relative_error(clean, said(lambda: op.apply(raw))[0]) < 1e-9
