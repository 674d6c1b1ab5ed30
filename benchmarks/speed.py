"""Speed beside MNE on 306 channels at 1 kHz, with the outputs compared.

MNE gets whichever is faster of one BLAS thread and its default.
"""

import argparse
import platform
import subprocess
import sys
import time
import timeit
import warnings
from functools import partial

import mne
import numpy as np
from mne.preprocessing import (
    find_bad_channels_maxwell,
    maxwell_filter,
    oversampled_temporal_projection,
)
from real_data import unless_missing
from scoreboard import chpi, episodes, rates, scenarios
from threadpoolctl import threadpool_limits

import mne_mssss as ms


def make_case(duration, info=None):
    """Return a simulation with an artefact near the sensors, for tSSS to remove."""
    info = info or ms.simulation.make_squid_array(sfreq=1000.0)
    case = ms.simulation.simulate_recording(
        info, duration, noise_density=3.5e-15, calibration_error=0.003
    )
    near = ms.simulation.magnetic_dipole_fields(info, [0.02, 0.11, 0], [1, 0, 1])
    case.raw._data += 2e-10 * near / near.max() * np.sin(2 * np.pi * 3 * case.raw.times)
    return case


def head_positions(raw, count):
    pose = raw.info["dev_head_t"]["trans"]
    start = np.r_[mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3]]
    moves = np.random.default_rng(0).normal(0, 2e-4, (count, 6)).cumsum(axis=0)
    times = np.linspace(0, raw.times[-1], count, endpoint=False)
    return np.c_[times, start + moves, np.zeros((count, 3))]


def timed(run, repeats):
    """Return the shortest time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # frees the memory of the call before
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def meg_data(raw):
    return raw.get_data("meg")


def side_by_side(label, theirs, ours, repeats, tolerance, values=meg_data):
    with threadpool_limits(1):
        serial, _ = timed(theirs, repeats)
    default, expected = timed(theirs, repeats)
    own, actual = timed(ours, 5)
    expected, actual = values(expected), values(actual)
    error = np.linalg.norm(actual - expected) / np.linalg.norm(expected)
    best = min(serial, default)
    print(
        f"{label:34}{best:8.2f} s{own:8.2f} s{best / own:8.1f}{error:12.0e}", flush=True
    )
    if not error < tolerance:
        raise SystemExit(f"{label}: the outputs differ by more than {tolerance:g}")
    return best, own


def against_mne():
    case = make_case(120)
    raw, minute = case.raw, case.raw.copy().crop(0, 60, include_tmax=False)
    moving = {"head_pos": head_positions(minute, 600)}
    print(f"{'':34}{'MNE':>10}{'ours':>10}{'ratio':>8}{'difference':>12}")
    _, (tsss, _), _, (_, own_moving) = (
        side_by_side(
            label,
            partial(maxwell_filter, data, **kwargs),
            partial(ms.maxwell_filter_extended, data, **kwargs),
            1 if kwargs else 3,
            1e-4 if "st_duration" in kwargs else 1e-6,
        )
        for label, data, kwargs in (
            ("SSS, 120 s", raw, {}),
            ("tSSS, 120 s, 10 s windows", raw, {"st_duration": 10}),
            ("100 positions, 120 s", raw, {"head_pos": head_positions(raw, 100)}),
            ("600 positions, 60 s", minute, moving),
        )
    )
    side_by_side(
        "find_bad_channels_maxwell, 60 s",
        partial(find_bad_channels_maxwell, minute, return_scores=True),
        partial(ms.find_bad_channels_maxwell, minute, return_scores=True),
        1,
        1e-6,
        lambda result: result[2]["scores_noisy"],
    )
    for method in ("msss", "esss", "spheroidal", "iterative", "foster", "amm", "auto"):
        room = case.empty_room if method == "esss" else None
        run = partial(ms.maxwell_filter_extended, raw, method=method, empty_room=room)
        own = timed(run, 2)[0]
        print(f"{method}, 120 s: {own:.2f} s, {own / tsss:.2f} of MNE's tSSS")
    fit, whole = (
        timed(partial(function, minute, method="auto", **moving), 2)[0]
        for function in (ms.fit_maxwell_operator, ms.maxwell_filter_extended)
    )
    print(
        f"auto, 600 positions: {whole:.2f} s, which is its fit of {fit:.2f} s and "
        f"{(whole - fit) / own_moving:.2f} times our SSS"
    )


@unless_missing("The loud room")
def loud_room():
    raw = rates.at_rate(
        scenarios.make_scenario("neuromag", "urban", 101, 120).raw, 1000
    )
    side_by_side(
        "tSSS, 120 s, in a 100 pT room",
        partial(maxwell_filter, raw, st_duration=10),
        partial(ms.maxwell_filter_extended, raw, st_duration=10),
        1,
        1e-4,
    )


@unless_missing("The whole chain")
def chain():
    """MNE takes minutes, so it runs once, with one BLAS thread: its faster setting."""
    raw, path = chpi.make_moving(101, 60)
    with threadpool_limits(1):
        _, positions, seconds = chpi.mne_chain(raw)
    steps = {"head_pos": "chpi", "auto_bad": True, "st_duration": 10}
    own, best = (
        timed(partial(ms.maxwell_filter_extended, raw, **steps), 3)[0],
        sum(seconds.values()),
    )
    print(f"{'The whole chain, 60 s':34}{best:8.2f} s{own:8.2f} s{best / own:8.1f}")
    errors = [
        chpi.position_error(x, path) for x in (positions, ms.compute_head_pos(raw))
    ]
    print("Positions are off by {:.2f} and {:.2f} mm".format(*1e3 * np.array(errors)))


@unless_missing("The rates")
def auto_scaling():
    raw = scenarios.make_scenario("neuromag", "urban", 101).raw
    for rate in (1000, 5000):
        fit = partial(ms.fit_maxwell_operator, rates.at_rate(raw, rate), method="auto")
        print(f"auto's fit, 60 s at {rate} Hz: {timed(fit, 2)[0]:.2f} s")
    info = ms.simulation.make_opm_array("triaxial", 334, sfreq=1000.0)
    fit = partial(ms.fit_maxwell_operator, make_case(30, info).raw, method="auto")
    print(f"auto's fit, 30 s of 1002 channels: {timed(fit, 1)[0]:.1f} s")


@unless_missing("Following time")
def following_time():
    for label, options in (("no artefacts", {"peak": 0}), ("eight artefacts", {})):
        visit = episodes.make_episodes("neuromag", seed=101, **options).visit
        raw = rates.at_rate(visit.raw, 1000)
        operators = (
            ms.fit_maxwell_operator(raw, method="auto", follow_time=x)
            for x in (False, True)
        )
        steady, following = (timed(partial(x.apply, raw), 5)[0] for x in operators)
        print(
            f"Applying auto to 120 s with {label}: {following:.2f} s, and "
            f"{steady:.2f} s without following time"
        )


def otp():
    raw = make_case(30).raw
    side_by_side(
        "OTP, 30 s",
        partial(oversampled_temporal_projection, raw),
        partial(ms.oversampled_temporal_projection, raw),
        1,
        1e-8,
    )


def real_time():
    op = ms.fit_maxwell_operator(ms.simulation.make_squid_array())
    rng = np.random.default_rng(0)
    block, left, right = (
        rng.random(x) for x in ((306, 10), (306, op.rank), (op.rank, 306))
    )
    bare, own = (
        min(timeit.repeat(run, number=2000, repeat=7)) / 2000 * 1e6
        for run in (lambda: left @ (right @ block), lambda: op.apply(block))
    )
    print(
        f"op.apply on 306 × 10 samples: {own:.0f} µs, {own / bare:.1f} times the"
        " products"
    )


def scaling():
    short = make_case(60).raw
    long = mne.io.RawArray(np.tile(short.get_data(), 10), short.info)
    for label, kwargs in (("SSS", {}), ("tSSS", {"st_duration": 10})):
        first, second = (
            timed(
                lambda x=x, kwargs=kwargs: ms.maxwell_filter_extended(x, **kwargs), 2
            )[0]
            for x in (short, long)
        )
        print(f"{label}: {first:.2f} s for 60 s, {second:.2f} s for 600 s")
    dense = make_case(
        30, ms.simulation.make_opm_array("triaxial", 334, sfreq=1000.0)
    ).raw
    side_by_side(
        "1002 channels, order 12, 30 s",
        lambda: maxwell_filter(dense, int_order=12, bad_condition="ignore"),
        lambda: ms.maxwell_filter_extended(dense, int_order=12, bad_condition="ignore"),
        1,
        1e-6,
    )


def one_of_many():
    raw = make_case(60).raw
    positions = head_positions(raw, 50)
    print(flush=True)
    sys.stdin.readline()
    print(
        timed(
            lambda: ms.maxwell_filter_extended(raw, st_duration=10, head_pos=positions),
            2,
        )[0]
    )


def processes():
    for count in (1, 2):
        command = [sys.executable, __file__, "one_of_many"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        children = [subprocess.Popen(command, **pipes) for _ in range(count)]
        for child in children:
            child.stdout.readline()
        for child in children:
            child.stdin.close()  # all start together
        slowest = max(float(child.stdout.read().split()[-1]) for child in children)
        for child in children:
            child.wait()
        print(
            f"tSSS with movement, 60 s, in {count} processes at once: {slowest:.2f} s"
        )
    command = [sys.executable, "-m", "mne_mssss", "--help"]
    print(
        "--help:"
        f" {timed(lambda: subprocess.run(command, capture_output=True), 3)[0]:.2f} s"
    )


def main():
    jobs = against_mne, loud_room, chain, otp, real_time, scaling, auto_scaling
    parts = {x.__name__: x for x in (*jobs, following_time, processes)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    chosen = parser.parse_args().parts
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    if chosen == ["one_of_many"]:
        return one_of_many()
    print(f"{platform.machine()}, MNE {mne.__version__}, NumPy {np.__version__}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
