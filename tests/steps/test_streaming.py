import pickle
import threading
import time
import tracemalloc

import mne
import numpy as np
import pytest
from helpers import METHODS, Known, may_warn, preset, relative_error, wandering
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import mne_mssss as ms
from mne_mssss._utils.threads import share_work
from mne_mssss.data.bands import FilterBank
from mne_mssss.data.lazy import computed_raw
from mne_mssss.data.recording import BLOCK_SAMPLES
from mne_mssss.data.spans import Windows, subtract


@pytest.fixture(scope="module")
def on_disk(opm, tmp_path_factory):
    """Return a cropped run in three files, with a trigger channel and a skip."""
    raw = opm.raw.copy()
    near = ms.simulation.magnetic_dipole_fields(raw.info, [0.03, 0.11, 0], [0, 0, 1])
    raw._data += 3e-11 * near / abs(near).max() * np.sin(40 * raw.times)
    triggers = np.arange(raw.n_times)[np.newaxis] % 7 * 37.0
    stim = mne.io.RawArray(triggers, mne.create_info(["STI"], 250, "stim"))
    stim.info["chs"][0]["cal"] = 0.1
    raw = stim.add_channels([raw], force_update_info=True)
    with raw.info._unlock():
        raw.info.update(dig=opm.raw.info["dig"], dev_head_t=opm.raw.info["dev_head_t"])
    raw.set_annotations(mne.Annotations([9, 12], [1, 0.5], ["EDGE", "blink"]))
    file = tmp_path_factory.mktemp("disk") / "run_raw.fif"
    assert len(raw.save(file, split_size="2MB")) > 1
    return mne.io.read_raw_fif(file).crop(1.3)


@pytest.mark.parametrize("kwargs", [{}, {"st_overlap": False}, {"st_only": True}])
def test_tsss_reads_each_block_of_a_file_once(kwargs):
    info = ms.simulation.make_opm_array("triaxial", 12, sfreq=1000.0)
    data = 1e-13 * np.random.default_rng(0).standard_normal((36, 80_000))
    starts = []

    def read(start, stop):
        starts.append(start)
        return data[:, start:stop]

    raw = computed_raw(mne.io.RawArray(data, info), info, read)
    options = {"int_order": 3, "ext_order": 1, "st_duration": 20, **kwargs}
    lazy = ms.maxwell_filter_extended(raw, preload=False, **options)
    starts.clear()
    lazy.get_data()
    assert sorted(starts) == list(range(0, 80_000, BLOCK_SAMPLES))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kwargs",
    [
        {},
        {"st_duration": 3},
        {"st_duration": 3.004, "head_pos": 4},
        {"st_duration": 3, "head_pos": 2, "st_fixed": False},
        {"st_duration": 3, "st_only": True},
        {"method": "foster", "head_pos": 3},
        {"method": "auto", "band_edges": [4], "st_duration": 6, "head_pos": 2},
    ],
    ids=str,
)
@may_warn(Known.BIAS, Known.FEW_SAMPLES, Known.UNFIXED)
def test_slices_equal_the_preloaded_result(on_disk, kwargs, tmp_path):
    if "head_pos" in kwargs:
        kwargs = kwargs | {"head_pos": wandering(on_disk, kwargs["head_pos"])}
    loaded = ms.maxwell_filter_extended(on_disk.copy().load_data(), **kwargs)
    lazy = ms.maxwell_filter_extended(on_disk, **kwargs, preload=False)
    assert not lazy.preload and not on_disk.preload
    assert (lazy.first_samp, lazy.annotations) == (
        on_disk.first_samp,
        on_disk.annotations,
    )
    for start, stop in ((4000, 4675), (0, 1), (1900, 2300)):
        actual, expected = (x.get_data(start=start, stop=stop) for x in (lazy, loaded))
        assert relative_error(actual[1:121], expected[1:121]) < 1e-9
        np.testing.assert_array_equal(actual[0], expected[0])
        np.testing.assert_array_equal(actual[121:], expected[121:])
    part = pickle.loads(
        pickle.dumps(lazy.copy().crop(3, 9).pick(lazy.ch_names[9:2:-1]))
    )
    assert (
        relative_error(part.load_data(), loaded.copy().crop(3, 9).pick(part.ch_names))
        < 1e-9
    )
    lazy.save(tmp_path / "out_raw.fif")
    assert relative_error(mne.io.read_raw_fif(tmp_path / "out_raw.fif"), loaded) < 1e-6


def test_lazy_raw_takes_projectors_and_epochs(on_disk):
    results = []
    for preload in (True, False):
        clean = ms.maxwell_filter_extended(on_disk, preload=preload)
        clean.add_proj(mne.preprocessing.compute_proj_hfc(clean.info)).apply_proj()
        results.append(mne.make_fixed_length_epochs(clean, 2).average())
    assert relative_error(*results) < 1e-9


def test_lazy_raw_is_not_changed_by_its_source(opm):
    raw = opm.raw.copy()
    expected, lazy = (ms.maxwell_filter_extended(raw, preload=x) for x in (True, False))
    raw.crop(5)._data[:] = 0
    assert relative_error(lazy, expected) < 1e-12


def test_lazy_raw_never_saves_over_its_source(on_disk, tmp_path):
    lazy = ms.maxwell_filter_extended(on_disk, preload=False)
    (tmp_path / "link_raw.fif").symlink_to(on_disk.filenames[1])
    for target in (on_disk.filenames[0], tmp_path / "link_raw.fif"):
        with pytest.raises(ValueError, match="never overwritten"):
            lazy.save(target, overwrite=True)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_lazy_raw_is_saved_whole_or_not_at_all(opm, naming, tmp_path):
    options = {"split_size": "2MB", "split_naming": naming, "overwrite": True}
    raw, file = opm.raw.copy(), tmp_path / "sub-1_meg.fif"
    parts = ms.maxwell_filter_extended(raw, preload=False).save(file, **options)
    raw._data[0, -1] = np.nan
    with pytest.raises(ValueError, match="non-finite"):
        ms.maxwell_filter_extended(raw, preload=False).save(file, **options)
    assert len(parts) > 1 and set(tmp_path.iterdir()) == set(parts)
    saved = mne.io.read_raw_fif(parts[0])
    assert relative_error(saved, ms.maxwell_filter_extended(opm.raw)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sss", "auto"])
def test_streaming_never_holds_the_recording(on_disk, method, tmp_path):
    long = mne.concatenate_raws([on_disk.copy() for _ in range(40)]).set_annotations(
        None
    )
    tracemalloc.start()
    try:
        lazy = ms.maxwell_filter_extended(
            long, method=method, st_duration=4, preload=False
        )
        lazy.save(tmp_path / "long_raw.fif")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 8 * long.n_times * long.info["nchan"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.BIAS)
def test_block_size_does_not_matter(opm, method, monkeypatch):
    kwargs = preset(method, opm) | {"st_duration": 7}
    expected = ms.maxwell_filter_extended(opm.raw, **kwargs)
    monkeypatch.setattr("mne_mssss.data.bands.BLOCK_SAMPLES", 411)
    assert (
        relative_error(ms.maxwell_filter_extended(opm.raw, **kwargs), expected) < 1e-9
    )


@given(st.integers(2, 40), st.integers(0, 90), st.booleans(), st.integers(0, 9))
def test_windows_sum_to_one(length, extra, overlapping, start):
    windows = Windows(
        (start, start + length + extra), length, overlapping * (length // 2)
    )
    total = np.zeros(start + length + extra)
    for index, (first, last) in enumerate(windows.spans()):
        total[first:last] += windows.weights(index)
        assert index in windows.meeting(first, first + 1)
        assert index in windows.meeting(last - 1, last)
    np.testing.assert_allclose(total[start:], 1)


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 20)), max_size=5))
def test_subtracting_spans_is_masking(holes):
    expected, actual = np.ones(50, int), np.zeros(50, int)
    for start, length in holes:
        expected[start : start + length] = 0
    for start, stop in subtract([(0, 50)], [(a, a + n) for a, n in holes]):
        actual[start:stop] += 1
    np.testing.assert_array_equal(actual, expected)


@given(st.sets(st.integers(1, 49), min_size=1, max_size=4), st.integers(1, 400))
def test_bands_sum_to_the_signal(edges, n_times):
    signal = np.random.default_rng(0).standard_normal((2, n_times))
    bands = FilterBank(sorted(edges), 100).split(
        lambda start, stop: signal[:, start:stop], (0, n_times), 0, n_times
    )
    np.testing.assert_allclose(sum(bands), signal, atol=1e-12)


@pytest.mark.parametrize(
    "run",
    [
        lambda raw: ms.maxwell_filter_extended(raw, method="foster", st_duration=4),
        lambda raw: ms.oversampled_temporal_projection(raw, 2),
    ],
)
@may_warn(Known.BIAS)
def test_number_of_threads_does_not_matter(on_disk, run):
    raw, results = mne.concatenate_raws([on_disk.copy(), on_disk.copy()]), []
    for count in (1, 2):
        with threadpool_limits(count):
            results.append(run(raw))
    assert relative_error(*results) < 1e-7


def test_an_interrupt_stops_the_workers_and_restores_blas(monkeypatch):
    before, threads, done = threadpool_info(), threading.active_count(), []

    def interrupt(self, count):
        raise KeyboardInterrupt

    def work(items):
        for item in items:
            time.sleep(0.01)
            done.append(item)

    monkeypatch.setattr("mne_mssss._utils.log.Progress.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        share_work(work, range(100_000), "Waiting")
    assert len(done) < 50_000
    assert (threadpool_info(), threading.active_count()) == (before, threads)


def test_long_runs_show_progress(opm, monkeypatch, capsys):
    monkeypatch.setattr("mne_mssss._utils.log._QUIET_SECONDS", 0)
    ms.maxwell_filter_extended(opm.raw, verbose="info")
    assert "| Filtering" in capsys.readouterr().err
    ms.maxwell_filter_extended(opm.raw, verbose="warning")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "step", [ms.maxwell_filter_extended, ms.sensor_noise_suppression]
)
def test_what_is_computed_from_a_lazy_raw_can_be_saved(opm, step, tmp_path):
    lazy = ms.maxwell_filter_extended(
        opm.raw, st_only=True, st_duration=4, preload=False
    )
    (result := step(lazy)).save(tmp_path / "a_raw.fif", fmt="double")
    assert relative_error(mne.io.read_raw_fif(tmp_path / "a_raw.fif"), result) < 1e-6
