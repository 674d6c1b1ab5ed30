import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import mne
import numpy as np
import pytest
from helpers import (
    CTF,
    METHODS,
    Known,
    brain_grid,
    declared_rank,
    epochs_of,
    half_of_the_pairs,
    head_centre,
    may_warn,
    preset,
    relative_error,
    sphere_forward,
    true_rank,
    wandering,
    with_samples,
)

import mne_mssss as ms


@pytest.fixture(scope="module", params=METHODS)
def fitted(request, opm):
    raw = with_samples(opm.raw, opm.raw.get_data() + 1e-12)
    raw.info["bads"] = raw.ch_names[3:5]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", Known.BIAS)
        clean, op = ms.maxwell_filter_extended(
            raw, **preset(request.param, opm), return_operator=True
        )
    return raw, clean, op


@pytest.mark.parametrize("baseline", [None, (None, 0)])
@may_warn(Known.BIAS)
def test_filtering_and_averaging_commute(fitted, baseline):
    raw, clean, op = fitted
    expected = epochs_of(clean, baseline=baseline).average()
    epochs = epochs_of(raw, baseline=baseline)
    for actual in (op.apply(epochs).average(), op.apply(epochs.average())):
        assert relative_error(actual, expected) < 1e-9
        assert (declared_rank(actual), actual.nave) == (op.rank, expected.nave)
    assert not epochs.preload


@pytest.mark.parametrize("method", ["foster", "auto"])
@may_warn(Known.BIAS)
def test_fitting_to_epochs_keeps_their_baseline(opm, method):
    epochs = epochs_of(opm.raw)
    clean, op = ms.maxwell_filter_extended(epochs, method=method, return_operator=True)
    assert relative_error(op.apply(epochs), clean) < 1e-12
    assert relative_error(clean.copy().apply_baseline((None, 0)), clean) < 1e-9


def test_covariance_is_that_of_the_filtered_data(fitted):
    raw, clean, op = fitted
    actual = op.apply(mne.compute_raw_covariance(raw))
    expected = mne.compute_raw_covariance(clean)
    assert (actual.ch_names, actual["bads"]) == (expected.ch_names, [])
    assert relative_error(actual.data, expected.data) < 1e-6
    for bads in (expected.ch_names[:1], []):
        expected["bads"] = bads
        with pytest.raises(RuntimeError, match="filtered already"):
            op.apply(expected, verbose="error")


@pytest.mark.parametrize("fixed", [False, True])
def test_forward_gives_the_filtered_simulation(fitted, fixed, tmp_path):
    raw, _, op = fitted
    centre = head_centre(raw.info)
    forward = sphere_forward(raw.info, centre + 0.04 * np.eye(3)[[0, 2]], centre)
    original = forward["sol"]["data"].copy()
    filtered = op.apply(mne.convert_forward_solution(forward, force_fixed=fixed))
    gain = mne.convert_forward_solution(forward, force_fixed=fixed)["sol"]["data"]
    simulated = op.apply(with_samples(raw, 1e-8 * gain)).get_data() - op.offset[:, None]
    assert relative_error(1e-8 * filtered["sol"]["data"], simulated) < 1e-5
    np.testing.assert_array_equal(forward["sol"]["data"], original)
    mne.write_forward_solution(tmp_path / "a-fwd.fif", filtered, verbose="error")
    saved = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    assert relative_error(saved["sol"]["data"], op.matrix @ original) < 1e-5
    with pytest.raises(RuntimeError, match="filtered already"):
        op.apply(filtered)


def test_arrays_blocks_and_other_channel_orders(fitted):
    raw, clean, op = fitted
    samples, expected = raw.get_data(stop=40), clean.get_data(stop=40)
    blocks = np.hstack([op.apply(block) for block in np.split(samples, 4, axis=1)])
    assert relative_error(blocks, expected) < 1e-10
    assert relative_error(op.apply(samples[None])[0], expected) < 1e-10
    assert relative_error(op.matrix @ samples + op.offset[:, None], expected) < 1e-10
    shuffled = op.apply(raw.copy().reorder_channels(raw.ch_names[::-1]))
    assert relative_error(shuffled.get_data(raw.ch_names), clean.get_data()) < 1e-10


def test_empty_room_gets_the_rank_of_the_data(fitted, opm):
    room = fitted[2].apply(opm.empty_room)
    assert declared_rank(room) == true_rank(room) == declared_rank(fitted[1])


def test_saved_operator_is_identical(fitted, tmp_path):
    raw, _, op = fitted
    op.save(tmp_path / "é a-maxwell.h5")
    again = ms.read_maxwell_operator(tmp_path / "é a-maxwell.h5")
    np.testing.assert_array_equal(again.apply(raw).get_data(), op.apply(raw).get_data())
    assert (repr(again), again.parameters) == (repr(op), op.parameters)
    assert again.versions["mne"] == mne.__version__
    with pytest.raises(FileExistsError, match="overwrite=True"):
        op.save(tmp_path / "é a-maxwell.h5")


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def test_operator_works_in_another_process(fitted, worker):
    raw, _, op = fitted
    samples = raw.get_data(stop=10)
    assert (
        relative_error(worker.submit(op.apply, samples).result(), op.apply(samples))
        < 1e-12
    )


def test_mismatches_are_named(opm):
    op = ms.fit_maxwell_operator(opm.raw.copy().drop_channels(["OPM002 X"]).info)
    with pytest.raises(ValueError, match="does not know: OPM002 X"):
        op.apply(opm.raw)
    with pytest.raises(ValueError, match=r"lacks .* OPM001 Y"):
        op.apply(opm.raw.copy().drop_channels(["OPM002 X", "OPM001 Y"]))
    with pytest.raises(ValueError, match="119 ch_names"):
        op.apply(np.zeros((5, 10)))
    with pytest.raises(ValueError, match="OPM001 X has a non-finite"):
        op.apply(np.full((119, 2), np.nan))
    with pytest.raises(TypeError, match="not str"):
        op.apply("file.fif")
    with pytest.raises(ValueError, match="an Info has none"):
        ms.fit_maxwell_operator(opm.raw.info, method="auto")


def test_newly_bad_channel_is_never_read(opm):
    op, raw = ms.fit_maxwell_operator(opm.raw.info), opm.brain.copy()
    raw.info["bads"], raw._data[0] = raw.ch_names[:1], 1.0
    with pytest.warns(RuntimeWarning, match="OPM001 X are bad in the data"):
        assert relative_error(op.apply(raw), op.apply(opm.brain)) < 0.05


def test_eeg_is_left_alone_and_evoked_moves_to_a_destination(data):
    evoked = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 0, proj=False)
    kwargs = {"destination": (0, 0, 0.05), "origin": (0, 0, 0.04)}
    ours = kwargs | {"auto_bad": False}  # MNE leaves the noisy MEG 2443 in
    clean, op = ms.maxwell_filter_extended(evoked, **ours, return_operator=True)
    raw = mne.io.RawArray(evoked.data, evoked.info)
    assert relative_error(clean, mne.preprocessing.maxwell_filter(raw, **kwargs)) < 1e-6
    np.testing.assert_array_equal(clean.get_data("eeg"), evoked.get_data("eeg"))
    epochs = mne.EpochsArray(evoked.data[None], evoked.info, proj=False)
    moved = ms.maxwell_filter_extended(epochs, **ours)
    assert relative_error(moved.get_data("meg")[0], clean.get_data("meg")) < 1e-9

    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=30.0, sphere=(0, 0, 0.04, 0.05))
    before, after = (
        mne.make_forward_solution(x.info, None, src, sphere) for x in (evoked, clean)
    )
    for forward in (before, after):
        filtered = op.apply(forward)
        gain, expected = filtered["sol"]["data"], after["sol"]["data"]
        np.testing.assert_array_equal(gain[306:], forward["sol"]["data"][306:])
        assert relative_error(gain[:306], expected[:306]) < 0.06
        assert filtered["info"]["dev_head_t"] == clean.info["dev_head_t"]


def test_ctf_forward_without_reference_sensors(data):
    file = data / "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
    info = mne.io.read_raw(file).apply_gradient_compensation(3).info
    forward = sphere_forward(info, [[0.03, 0, 0.06]], (0, 0, 0.04))
    op = ms.fit_maxwell_operator(info, origin=(0, 0, 0.04))
    assert (
        relative_error(op.apply(forward)["sol"]["data"], forward["sol"]["data"]) < 0.05
    )


def test_operator_of_a_run_with_tsss_and_movement(squid):
    _, op = ms.maxwell_filter_extended(
        squid.raw, st_duration=6, head_pos=wandering(squid.raw, 2), return_operator=True
    )
    assert (
        relative_error(op.matrix, ms.fit_maxwell_operator(squid.raw.info).matrix) < 1e-9
    )
    for own, has_tsss in ((op, True), (op.without(*op.steps), False)):
        record = own.apply(squid.raw).info["proc_history"][0]["max_info"]
        assert bool(record["max_st"]) == has_tsss


def test_repr_shows_the_figures(opm):
    op = ms.fit_maxwell_operator(opm.raw.info, origin=(0, 0.01, 0.04))
    noise = np.random.default_rng(0).standard_normal((120, 5000))
    assert op.noise_gain == pytest.approx(op.apply(noise).std(), 0.01)
    for text in (repr(op), op._repr_html_()):
        for part in ("sss", str(op.rank), "(0.0, 10.0, 40.0)", f"{op.noise_gain:.2f}"):
            assert part in text


@pytest.mark.slow
def test_mne_changes_only_on_request():
    code = (
        "import mne, mne_mssss as ms; ms.maxwell_filter_extended; ms.bids_pipeline;"
        "p = mne.preprocessing; own = p.oversampled_temporal_projection;"
        "assert not hasattr(p, 'maxwell_filter_extended');"
        "assert p.maxwell_filter.__module__ == 'mne.preprocessing.maxwell';"
        "ms.register(); assert p.maxwell_filter_extended is ms.maxwell_filter_extended;"
        "assert p.oversampled_temporal_projection is own;"
        "import sys; assert 'mne_mssss.nulling' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.exhaustive
@half_of_the_pairs(("method", "array"), METHODS, ["opm", "squid"])
@may_warn(Known.LOSS, Known.BIAS, ".*FastICA did not converge", Known.SHORT_COVARIANCE)
def test_source_estimates_find_the_source(method, array, request, tmp_path):
    case = request.getfixturevalue(array)
    centre = head_centre(case.raw.info)
    grid = brain_grid(centre)
    index = np.argmin(np.linalg.norm(grid - centre - [0.04, 0.01, 0.03], axis=1))
    forward = sphere_forward(case.raw.info, grid, centre)
    events = mne.make_fixed_length_events(case.raw, start=0.24, duration=0.48)[:-1]
    phase = (case.raw.times - 0.24) % 0.48
    course = 1.5e-7 * np.exp(-(((phase - 0.12) / 0.03) ** 2))
    field = forward["sol"]["data"][:, 3 * index + 1]
    raw = with_samples(case.raw, case.raw.get_data() + np.outer(field, course))
    with raw.info._unlock():
        raw.info["highpass"] = 0.1  # the simulation has no slower drift
    clean, op = ms.maxwell_filter_extended(
        raw, **preset(method, case), return_operator=True
    )
    clean.save(tmp_path / "clean_raw.fif")
    clean = mne.io.read_raw_fif(tmp_path / "clean_raw.fif", preload=True)
    epochs = mne.Epochs(clean, events, tmin=-0.2, tmax=0.24, preload=True)
    noise = mne.compute_covariance(epochs, tmax=0, rank="info")
    active = mne.compute_covariance(epochs, tmin=0, rank="info")
    evoked = epochs.average().crop(0.12, 0.12)
    if method in ("foster", "iterative"):
        forward = op.apply(forward)

    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forward, noise, rank="info"
    )
    filters = mne.beamformer.make_lcmv(
        evoked.info,
        forward,
        active,
        0.05,
        noise,
        pick_ori="max-power",
        reduce_rank=True,
    )
    for stc, limit in (
        (mne.minimum_norm.apply_inverse(evoked, inverse), 0.022),
        (mne.beamformer.apply_lcmv(evoked, filters), 0.016),
    ):
        assert np.linalg.norm(grid[np.abs(stc.data).argmax()] - grid[index]) < limit
    sphere = mne.make_sphere_model(centre, 0.09)
    dipole, _ = mne.fit_dipole(evoked, noise, sphere, rank="info")
    assert np.linalg.norm(dipole.pos[0] - grid[index]) < 0.01
    ica = mne.preprocessing.ICA(declared_rank(clean), random_state=0, max_iter=2)
    assert ica.fit(clean, decim=3).n_components_ == op.rank


@pytest.mark.parametrize("method", ["sss", "auto"])
def test_saved_forward_is_not_filtered_twice(opm, method, tmp_path):
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(opm.raw.info, centre + 0.045 * np.eye(3), centre)
    op = ms.fit_maxwell_operator(opm.raw, method=method)
    op.apply(forward).save(tmp_path / "a-fwd.fif")
    saved = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    saved = mne.pick_channels_forward(saved, opm.raw.ch_names[::-1])
    for again in (op, ms.fit_maxwell_operator(opm.raw.info, method="msss")):
        with pytest.raises(RuntimeError, match="filtered already"):
            again.apply(mne.convert_forward_solution(saved, force_fixed=True))


@may_warn(Known.SPARSE_HEAD)
def test_forward_at_another_ctf_grade_is_refused(data):
    raw = mne.io.read_raw(data / CTF)
    infos = [raw.copy().apply_gradient_compensation(x).info for x in (0, 3)]
    forward = sphere_forward(infos[0], [[0.03, 0, 0.06]], (0, 0, 0.04))
    with pytest.raises(ValueError, match="grade 0, and the filter at 3"):
        ms.fit_maxwell_operator(infos[1]).apply(forward)
    with pytest.raises(ValueError, match="grade 0, and the filter at 3"):
        ms.fit_maxwell_operator(infos[1], basis="leadfield", forward=forward)


def test_what_holds_no_fields_is_refused(opm):
    op, epochs = ms.fit_maxwell_operator(opm.raw.info), epochs_of(opm.raw)
    for use in (
        op.apply,
        op.get_moments,
        ms.maxwell_filter_extended,
        ms.sensor_noise_suppression,
    ):
        with pytest.raises(ValueError, match="'standard_error', so it holds no"):
            use(epochs.standard_error())
    samples = opm.raw.get_data(stop=9)
    for other in (opm.raw.compute_psd(), samples > 0, np.ma.masked_less(samples, 0)):
        with pytest.raises(TypeError):
            op.apply(other)


@pytest.mark.parametrize(
    ("at", "change", "message"), [(2, 0.01, "shifted"), (slice(9, 12), 1, "turned")]
)
def test_operator_owns_its_geometry(opm, at, change, message):
    raw = opm.raw.copy()
    op = ms.fit_maxwell_operator(raw)
    raw.info["chs"][0]["loc"][at] += change
    with pytest.warns(RuntimeWarning, match=message):
        op.apply(raw)
    unchanged = op.apply(opm.raw).info["chs"][0]["loc"]
    np.testing.assert_array_equal(unchanged, opm.raw.info["chs"][0]["loc"])
