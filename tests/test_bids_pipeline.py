"""The real MNE-BIDS-Pipeline, run as users run it."""

import inspect
import os
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import nullcontext
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from head_positions import tones_of
from helpers import (
    Known,
    declared_rank,
    head_centre,
    may_warn,
    relative_error,
    simulate,
    sphere_forward,
    true_rank,
    wandering,
    with_samples,
)
from scoreboard.chpi import make_moving, position_error
from scoreboard.dataset import add_subject
from study import by_hand, session

import mne_mssss as ms
from mne_mssss.bids_pipeline import configure, hooks, step

CONFIG = """
from mne_mssss.bids_pipeline import configure

bids_root = {bids!r}
deriv_root = {derivatives!r}
task = "tones"
ch_types = [{kind!r}]
conditions = ["tone"]
epochs_tmin, epochs_tmax = -0.2, 0.3
h_freq = 80
noise_cov = "emptyroom"
spatial_filter = "ssp"  # the pipeline's empty-room covariance needs one
n_proj_ecg = n_proj_eog = dict(n_mag=0, n_grad=0, n_eeg=0)
use_maxwell_filter = True
mf_cal_missing = mf_ctc_missing = "ignore"
mf_extra_kws = configure(method={method!r})
{more}
"""
# The pipeline spends most of its time on pictures for its own report.
NO_PICTURES = """
import mne

for name in ("raw", "epochs", "evokeds", "events", "covariance", "ica"):
    setattr(mne.Report, f"add_{name}", lambda *args, **kwargs: None)
mne.sys_info = lambda *args, **kwargs: None
"""
PARALLEL = {
    "loky": "n_jobs = 2\nfind_noisy_channels_meg = find_flat_channels_meg = True\n"
    "find_bad_channels_extra_kws = dict(min_count=1)",
    "dask": 'n_jobs = 2\nparallel_backend = "dask"\ndask_worker_memory_limit = "6G"',
}


def write_data_set(case, root):
    """Write two runs, the second with the head moved, and an empty room."""
    from mne_bids import BIDSPath, write_raw_bids

    options = {"allow_preload": True, "format": "FIF", "verbose": "error"}
    date = datetime(2020, 1, 2, tzinfo=UTC)
    room = case.empty_room.copy().set_meas_date(date)
    room_path = BIDSPath("emptyroom", "20200102", "noise", root=root, datatype="meg")
    room.info["line_freq"] = 50
    room_path = write_raw_bids(room, room_path, **options)
    for run, samples in enumerate(np.split(case.raw.get_data(), 2, axis=1), 1):
        raw = with_samples(case.raw, samples).set_meas_date(date)
        raw.info["line_freq"], raw.info["bads"] = 50, [raw.ch_names[run]]
        raw._data[9] *= run == 1  # flat in the second run, and not marked
        raw.info["dev_head_t"]["trans"][0, 3] += 0.003 * (run - 1)
        raw.set_annotations(mne.Annotations(np.arange(1, raw.times[-1] - 1), 0, "tone"))
        path = BIDSPath("01", task="tones", run=run, root=root, datatype="meg")
        write_raw_bids(raw, path, event_id={"tone": 1}, empty_room=room_path, **options)


@pytest.fixture(scope="module")
def data_sets(pipeline, tmp_path_factory):
    arrays = {
        "meg": ms.simulation.make_squid_array(),
        "mag": ms.simulation.make_opm_array("triaxial", 28),
    }
    roots = {kind: tmp_path_factory.mktemp(kind) for kind in arrays}
    for kind, info in arrays.items():
        write_data_set(simulate(info, 24), roots[kind])
    return roots


def run_pipeline(root, folder, kind, method, more, steps, fails=False):
    config = folder / "config.py"
    names = {"bids": str(root), "derivatives": str(folder / "derivatives")}
    config.write_text(CONFIG.format(**names, kind=kind, method=method, more=more))
    program = Path(sys.executable).with_name("mne_bids_pipeline")
    command = [program, "--config", config, "--steps", steps]
    (folder / "sitecustomize.py").write_text(NO_PICTURES)
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    (folder / "log.txt").write_text(done.stdout, "utf-8")
    said = done.stdout[-4000:] + done.stderr[-4000:]
    assert (done.returncode != 0) == fails, said
    return said if fails else folder / "derivatives" / "sub-01" / "meg"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "parallel"),
    [
        pytest.param("meg", "sss", "dask", marks=pytest.mark.exhaustive),
        ("mag", "auto", "loky"),
    ],
)
@may_warn(Known.FLAT, "Did not find any")
def test_through_to_evoked_and_covariance(data_sets, kind, method, parallel, tmp_path):
    steps = "preprocessing,sensor/make_evoked,sensor/make_cov"
    out = run_pipeline(
        data_sets[kind], tmp_path, kind, method, PARALLEL[parallel], steps
    )
    runs = [mne.io.read_raw_fif(x) for x in sorted(out.glob("*proc-sss_raw.fif"))]
    room, first, second = map(ms.read_maxwell_operator, sorted(out.glob("*maxwell.h5")))
    assert len(runs) == 3 and len(first.bads) == 3
    assert {op.method for op in (room, first, second)} == {method}
    assert (first.parameters["empty_room"] is None) == (method == "sss")
    assert relative_error(second.matrix, first.matrix) > 0.01
    assert (
        {true_rank(x) for x in runs} == {declared_rank(x) for x in runs} == {first.rank}
    )
    *recorded, empty = map(
        mne.io.read_raw, sorted(data_sets[kind].glob("sub-*/**/*_meg.fif"))
    )
    for raw in (*recorded, empty):
        raw.info["bads"] = first.bads
    expected, expected_room = ms.maxwell_filter_runs(
        recorded,
        method=method,
        destination=recorded[0],
        empty_room=empty,
        n_room_components=0 if method == "sss" else None,
        return_empty_room=True,
    )
    assert max(map(relative_error, runs, [expected_room, *expected])) < 1e-5
    assert relative_error(second.apply(recorded[1]), runs[2]) < 1e-5
    report = next(out.glob("*report.html")).read_text()
    verdicts = re.findall(r"The filter (passes|fails), on", report)
    assert len(verdicts) == 2
    assert {"sss": "passes", "auto": "fails"}.get(method) not in verdicts
    assert "Maxwell filter methods" in report
    assert len(list(out.glob("*proc-sss_components.tsv"))) == (method == "auto")

    (evoked,) = mne.read_evokeds(next(out.glob("*_ave.fif")))
    cov = mne.read_cov(next(out.glob("*_cov.fif")))
    scale = np.where(np.array(evoked.get_channel_types()) == "mag", 100, 1)
    values, vectors = np.linalg.eigh(cov.data * np.outer(scale, scale))
    assert values[-first.rank] > 1e3 * abs(values[-first.rank - 1])
    outside = ms.metrics.subspace_angles(
        scale[:, None] * evoked.data, vectors[:, -first.rank :]
    )
    assert outside.max() < 0.1


@pytest.mark.exhaustive
@may_warn(Known.FLAT)
@may_warn("The inplace keyword")  # of pandas, when MNE reads the epochs' metadata
def test_the_ica_steps_remove_what_they_find(pipeline, tmp_path):
    case = simulate(ms.simulation.make_opm_array("radial", 64), 24)
    write_data_set(case, tmp_path / "bids")
    more = (
        'spatial_filter, ica_algorithm, ica_n_components = "ica", "picard", 8\n'
        'noise_cov, l_freq, ica_l_freq, baseline = "ad-hoc", 1, 1, None\n'
        "ica_use_ecg_detection = ica_use_eog_detection = False"
    )
    run = partial(run_pipeline, tmp_path / "bids", tmp_path, "mag", "auto", more)
    out = run("preprocessing")
    (table,) = out.glob("*proc-ica_components.tsv")
    table.write_text(table.read_text().replace("good", "bad", 1))
    run("preprocessing/apply_ica")
    before, after = (
        mne.read_epochs(next(out.glob(x))) for x in ("*tones_epo.fif", "*-ica_epo.fif")
    )
    ica = mne.preprocessing.read_ica(next(out.glob("*proc-ica_ica.fif")))
    sizes = [ica.get_sources(x).get_data().std(axis=(0, 2)) for x in (before, after)]
    assert not after.info["projs"]
    np.testing.assert_allclose(sizes[1] / sizes[0], np.arange(8) > 0, atol=0.01)


@pytest.mark.slow
@may_warn(Known.FLAT)
def test_movement_and_the_cache(data_sets, tmp_path):
    root = shutil.copytree(data_sets["mag"], tmp_path / "bids")
    steps = "preprocessing/data_quality,preprocessing/maxfilter"
    settings = 'memory_file_method = "hash"\nmf_mc, mf_filter_chpi = True, False'
    *runs, room = map(mne.io.read_raw, sorted(root.glob("sub-*/**/*_meg.fif")))
    (folder := tmp_path / "derivatives/sub-01/meg").mkdir(parents=True)
    positions = [folder / f"sub-01_task-tones_run-{k}_headpos.txt" for k in (1, 2)]
    for seed, (raw, file) in enumerate(zip(runs, positions, strict=True)):
        mne.chpi.write_head_pos(file, wandering(raw, 3, seed))

    def written(method):
        out = run_pipeline(root, tmp_path, "mag", method, settings, steps)
        (file,) = out.glob("*run-*1_proc-sss_maxwell.h5")
        return file.stat().st_mtime_ns, ms.read_maxwell_operator(file).matrix

    time, matrix = written("esss")
    expected = ms.maxwell_filter_runs(
        runs, method="esss", empty_room=room, head_pos=positions, destination=runs[0]
    )
    actual = mne.io.read_raw(next(folder.glob("*run-2_proc-sss_raw.fif")))
    assert relative_error(actual, expected[1]) < 1e-5
    (file,) = root.glob("sub-emptyroom/**/*_meg.fif")
    file.touch()
    assert written("esss")[0] == time
    room = mne.io.read_raw(file, preload=True)
    room._data[20:25] += 1e-10 * np.sin(room.times)
    room.save(file, overwrite=True)
    assert relative_error(written("esss")[1], matrix) > 0.01
    said = run_pipeline(
        root, tmp_path, "mag", "sss", "mf_int_order = 12", steps, fails=True
    )
    assert "mf_int_order" in said and "configure(" in said


@pytest.mark.exhaustive
def test_a_wearable_session_as_by_hand_and_an_edit(pipeline, data, tmp_path):
    root = tmp_path / "bids"
    with warnings.catch_warnings(action="ignore"):
        subject = add_subject(root, "01", "walking", seed=12)
        expected = [subject.score(k, x) for k, x in enumerate(by_hand(root, "01"), 1)]
    arguments = session(root) | {"coils": str(session(root)["coils"])}
    more = 'task, conditions = "vis", ["stimulus"]\n'
    more += f"mf_extra_kws = configure(**{arguments})"
    steps = "preprocessing/data_quality,preprocessing/maxfilter"
    out = run_pipeline(root, tmp_path, "meg", "auto", more, steps)
    cleans = map(mne.io.read_raw, sorted(out.glob("*vis*proc-sss_raw.fif")))
    scores = [subject.score(k, x) for k, x in enumerate(cleans, 1)]
    print(scores, expected)
    assert scores == pytest.approx(expected, abs=0.3) and min(scores) > 0
    (table,), file = out.glob("*sss_components.tsv"), min(out.glob("*vis*maxwell.h5"))
    rank, lines = ms.read_maxwell_operator(file).rank, table.read_text().splitlines()
    row = next(k for k, x in enumerate(lines) if "\theart\t" in x)
    lines[row] = lines[row].replace("\tbad\t", "\tgood\t", 1)
    table.write_text("\n".join(lines))
    run_pipeline(root, tmp_path, "meg", "auto", more, steps)
    assert ms.read_maxwell_operator(file).rank == rank + 1


def test_hook_leaves_other_calls_alone(pipeline, opm, monkeypatch):
    original = inspect.unwrap(mne.preprocessing.maxwell_filter)  # if hooked already
    monkeypatch.setattr(mne.preprocessing, "maxwell_filter", original)
    stored = pickle.dumps(configure(method="msss"))
    plain = mne.preprocessing.maxwell_filter(opm.raw)
    np.testing.assert_array_equal(plain.get_data(), original(opm.raw).get_data())

    mne.preprocessing.maxwell_filter = original  # as in a worker that has just started
    arguments = pickle.loads(stored)
    hooked = mne.preprocessing.maxwell_filter(opm.raw, **arguments)
    assert (
        relative_error(hooked, ms.maxwell_filter_extended(opm.raw, method="msss"))
        < 1e-9
    )
    with pytest.raises(TypeError, match="mne_mssss"):
        original(opm.raw, **arguments)


def test_bad_configs(pipeline, opm, monkeypatch):
    with pytest.raises(ValueError, match="Unknown method"):
        configure(method="best")
    with pytest.raises(ValueError, match="Set mf_st_duration"):
        configure(st_duration=10)
    with pytest.raises(TypeError, match="pass the path"):
        configure(empty_room=opm.empty_room)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "1.11.0")
    with pytest.warns(RuntimeWarning, match=r"installed is 1\.11\.0"):
        assert "mne_mssss" in configure()
    monkeypatch.delattr("mne_bids_pipeline._report._open_report")
    monkeypatch.setattr(
        "mne_bids_pipeline._config_utils.get_runs_tasks", lambda config: 0
    )
    with pytest.raises(RuntimeError, match=r"get_runs_tasks\(subject=.*_open_report"):
        configure()


@pytest.mark.exhaustive
@may_warn("The head's position is unknown")
def test_head_positions_are_ours_and_their_warnings_arrive(pipeline, data, tmp_path):
    from mne_bids import BIDSPath, write_raw_bids

    raw, truth = make_moving(1, 4)
    raw._data[:306] -= tones_of(raw, truth) * (raw.times > 3)
    path = BIDSPath("01", task="tones", run=1, root=tmp_path / "bids", datatype="meg")
    write_raw_bids(raw, path, allow_preload=True, format="FIF", verbose="error")
    steps = ",".join(
        f"preprocessing/{x}" for x in ("data_quality", "head_pos", "maxfilter")
    )
    more = 'mf_mc, noise_cov, process_empty_room = True, "ad-hoc", False'
    out = run_pipeline(path.root, tmp_path, "meg", "sss", more, steps)
    found = mne.chpi.read_head_pos(next(out.glob("*run-*1_headpos.txt")))
    np.testing.assert_allclose(found, ms.compute_head_pos(raw), atol=1e-3)
    assert position_error(found, truth[:29]) < 5e-4
    for file in (tmp_path / "log.txt", next(out.glob("*report.html"))):
        assert "position is unknown from 3.0 to 4.0 s" in file.read_text("utf-8")
    marks = mne.io.read_raw(next(out.glob("*proc-sss_raw.fif"))).annotations
    assert [*marks.description] == ["BAD_head_position"]


def test_hooks_keep_their_signatures(pipeline):
    configure()
    for hooked in (mne.chpi.compute_head_pos, mne.preprocessing.maxwell_filter):
        found, original = map(inspect.getfullargspec, (hooked, inspect.unwrap(hooked)))
        assert found == original and not found.varkw


@pytest.mark.parametrize("method", ["foster", "msss"])
@may_warn(Known.BIAS, Known.LOSS)
def test_the_forward_model_goes_through_a_filter_that_shrinks(
    pipeline, squid, method, tmp_path, monkeypatch
):
    from mne_bids_pipeline.steps.source import _04_make_forward as module

    clean, op = ms.maxwell_filter_extended(
        squid.raw.copy().crop(0, 4), method=method, return_operator=True
    )
    (folder := tmp_path / "sub-01" / "meg").mkdir(parents=True)
    clean.save(folder / "sub-01_task-tones_proc-sss_raw.fif")
    op.save(folder / "sub-01_task-tones_proc-sss_maxwell.h5")
    centre = head_centre(clean.info)
    plain = sphere_forward(clean.info, [centre + 0.03], centre)
    rows = mne.pick_types(clean.info, meg="mag")
    model = {
        "trans": None,
        "src": plain["src"],
        "bem": mne.make_sphere_model(centre, None),
    }

    def run_forward(**_):  # as the pipeline calls MNE, for one type of sensor
        return mne.make_forward_solution(mne.pick_info(clean.info, rows), **model)

    configure(method=method)
    monkeypatch.setitem(step._originals(), "run_forward", run_forward)
    monkeypatch.setattr(step.MaxwellStep, "report", lambda _: nullcontext(mne.Report()))
    cfg = SimpleNamespace(deriv_root=tmp_path)
    found = module.run_forward(cfg=cfg, exec_params=None, subject="01", session=None)
    filtered = op.apply(plain)["sol"]["data"][rows]
    assert relative_error(filtered, plain["sol"]["data"][rows]) > 1e-3
    expected = filtered if method == "foster" else plain["sol"]["data"][rows]
    assert relative_error(found["sol"]["data"], expected) < 1e-5


def test_advice_names_what_a_config_can_hold(pipeline, opm):
    assert hooks._as_setting("destination", "mean") == 'mf_destination="twa"'
    assert hooks._as_setting("head_pos", "chpi") == "mf_mc=True"
    raw = opm.raw.copy().crop(0, 2)
    raw.info["dev_head_t"] = None
    passed = {"coord_frame": "head", "origin": "auto", "int_order": 8, "ext_order": 3}
    passed |= configure("msss", auto_bad=False)
    clean = mne.preprocessing.maxwell_filter(raw, **passed)
    assert relative_error(clean, ms.maxwell_filter_extended(raw, method="msss")) < 1e-9
