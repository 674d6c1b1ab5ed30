"""What we return goes through every public method as MNE's own objects do."""

import inspect
import pickle
import warnings
from functools import partial

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import head_centre, simulate, sphere_forward, wandering

import mne_mssss as ms
from mne_mssss.steps.stream import Stream

clean = ms.maxwell_filter_extended


class Inputs:
    def __init__(self, folder):
        self.folder = folder
        raw = simulate(ms.simulation.make_opm_array("triaxial", 24), 9).raw
        self.array = raw.set_meas_date(1e9)
        self.file = raw.save(folder / "in_raw.fif")[0]
        self.op = ms.fit_maxwell_operator(raw.info, method="msss")
        self.moving = {"method": "msss", "head_pos": wandering(raw, 2)}

    def raw(self):
        return mne.io.read_raw(self.file)

    def epochs(self, **kwargs):
        events = mne.make_fixed_length_events(self.array, start=1, stop=8)
        return mne.Epochs(self.raw(), events, **kwargs)

    def epochs_file(self):
        self.epochs().save(self.folder / "in-epo.fif", overwrite=True)
        return mne.read_epochs(self.folder / "in-epo.fif", preload=False)

    def forward(self):
        centre = head_centre(self.array.info)
        return sphere_forward(self.array.info, centre + 0.04 * np.eye(3), centre)


KINDS = {
    "raw array": lambda x: x.op.apply(x.array),
    "raw file": lambda x: clean(x.raw(), **x.moving),
    "lazy raw": lambda x: clean(x.raw(), **x.moving, preload=False),
    "lazy part": lambda x: x.op.apply(x.array, part="external", preload=False),
    "otp": lambda x: ms.oversampled_temporal_projection(x.raw()),
    "simulated raw": lambda x: x.array.copy(),
    "epochs": lambda x: clean(x.epochs(), method="msss"),
    "denoised epochs": lambda x: ms.sensor_noise_suppression(x.epochs()),
    "epochs file": lambda x: x.op.apply(x.epochs_file()),
    "evoked": lambda x: x.op.apply(x.epochs().average()),
    "covariance": lambda x: x.op.apply(mne.compute_raw_covariance(x.array)),
    "sensor noise": lambda x: ms.compute_sensor_noise_cov(x.array),
    "diagonal noise": lambda x: ms.compute_sensor_noise_cov(x.array, diag=True),
    "forward": lambda x: x.op.apply(x.forward()),
    "opm info": lambda x: ms.simulation.make_opm_array("dual", 20),
    "squid info": lambda x: ms.simulation.make_squid_array(),
}
FILES = {
    mne.io.BaseRaw: ("a_raw.fif", mne.io.read_raw),
    mne.BaseEpochs: ("a-epo.fif", mne.read_epochs),
    mne.Evoked: ("a-ave.fif", partial(mne.read_evokeds, condition=0)),
    mne.Covariance: ("a-cov.fif", mne.read_cov),
    mne.Forward: ("a-fwd.fif", mne.read_forward_solution),
    mne.Info: ("a-info.fif", mne.io.read_info),
}
# Each of these takes seconds or a 3D window, and reads data as the others do.
SLOW = (
    "animate_topomap",
    "plot_field",
    "plot_topo",
    "plot_topo_image",
    "plot_psd_topo",
)


def arguments(inst, name):
    """Return what a method needs beyond its defaults."""
    names = inst.ch_names
    first = (names[:5],)
    table = {
        "add_proj": lambda: (mne.preprocessing.compute_proj_hfc(inst.info),),
        "append": lambda: (inst.copy(),),
        "apply_function": lambda: (np.square,),
        "apply_gradient_compensation": lambda: (0,),
        "compute_tfr": lambda: ("morlet", np.array([40.0])),
        "crop": lambda: (0.1, 0.4),
        "decimate": lambda: (2,),
        "drop": lambda: ([1],),
        "drop_channels": lambda: first,
        "filter": lambda: (None, 30),
        "notch_filter": lambda: (50,),
        "pick": lambda: first,
        "pick_channels": lambda: first,
        "pick_types": lambda: (True,),
        "plot_image": lambda: ([0],),
        "rename_channels": lambda: (str.lower,),
        "reorder_channels": lambda: (names[::-1],),
        "resample": lambda: (50,),
        "rescale": lambda: ({"mag": 2},),
        "savgol_filter": lambda: (20,),
        "set_annotations": lambda: (mne.Annotations([1], [1], "BAD"),),
        "set_channel_types": lambda: ({names[0]: "misc"},),
        "set_meas_date": lambda: (5,),
        "set_montage": lambda: (None,),
        "shift_time": lambda: (0.1,),
        "time_as_index": lambda: (0.1,),
    }
    return table.get(name, tuple)()


def made_by_mne(inst):
    """Return the same contents in an object that MNE has built."""
    if isinstance(inst, mne.io.BaseRaw):
        raw = mne.io.RawArray(inst.get_data(), inst.info.copy(), inst.first_samp)
        return raw.set_annotations(inst.annotations)
    if isinstance(inst, mne.BaseEpochs):
        return mne.EpochsArray(inst.get_data(), inst.info, inst.events, inst.tmin)
    if isinstance(inst, mne.Evoked):
        return mne.EvokedArray(inst.get_data(), inst.info, inst.tmin, nave=inst.nave)
    if isinstance(inst, mne.Covariance):
        return mne.Covariance(inst.data.copy(), inst.ch_names, [], [], inst.nfree)
    return type(inst)(inst.copy())


def numbers(result):
    if isinstance(result, mne.Forward):
        return result["sol"]["data"]
    if isinstance(result, mne.Info):
        return np.array([ch["loc"] for ch in result["chs"]])
    if isinstance(result, mne.Covariance):
        return result.data
    if hasattr(result, "get_data"):
        return result.get_data()
    return result if isinstance(result, np.ndarray) else None


def assert_close(actual, expected, what):
    if (expected := numbers(expected)) is not None:
        error = np.nan_to_num(np.abs(numbers(actual) - expected))
        sizes = np.nan_to_num(np.abs(expected)).max(axis=-1, keepdims=True)
        assert np.all(error <= 1e-5 * sizes), what


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return Inputs(tmp_path_factory.mktemp("inputs"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_public_method(kind, inputs, tmp_path):
    ours = KINDS[kind](inputs)
    theirs = made_by_mne(ours)
    base = next(x for x in FILES if isinstance(ours, x))
    file, read = FILES[base]
    ours.save(tmp_path / file)
    assert_close(read(tmp_path / file), theirs, "save")
    assert_close(pickle.loads(pickle.dumps(ours)), theirs, "pickle")
    assert repr(ours) and getattr(ours, "_repr_html_", ours.__repr__)()

    tried = 0
    for name, member in inspect.getmembers(base):
        if name.startswith("_") or name in SLOW or name in vars(dict).keys() - {"copy"}:
            continue

        def call(inst, name=name, member=member):
            if not inspect.isfunction(member):
                return getattr(inst, name)
            show = {"show": False} if name.startswith("plot") else {}
            return getattr(inst, name)(*arguments(inst, name), **show)

        try:
            with warnings.catch_warnings(record=True, action="always") as usual:
                expected = call(theirs.copy())
        except Exception:
            continue  # it needs other channels or arguments, for MNE's objects too
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                actual = call(ours.copy())
            except RuntimeError as error:
                assert "preload=True" in str(error) and not ours.preload, name
                actual = call(ours.copy().load_data())
        new, known = ({str(x.message)[:30] for x in y} for y in (caught, usual))
        assert new <= known, name
        assert_close(actual, expected, name)
        plt.close("all")
        tried += 1
    assert tried >= (35 if hasattr(ours, "times") else 3)


@pytest.mark.parametrize(
    "use",
    [
        lambda raw: raw.resample(50).get_data(),
        lambda raw: np.vstack([raw[index][0] for index in range(120)]),
    ],
)
def test_reading_channel_by_channel_filters_at_most_twice(opm, use, monkeypatch):
    lazy, loaded = (clean(opm.raw, preload=x) for x in (False, True))
    fill, filled = Stream.fill, []

    def counted(self, out, start, stop):
        filled.append(stop - start)
        fill(self, out, start, stop)

    monkeypatch.setattr(Stream, "fill", counted)
    np.testing.assert_allclose(use(lazy), use(loaded), atol=1e-22)
    assert sum(filled) == 2 * opm.raw.n_times
