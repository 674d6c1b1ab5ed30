"""Heartbeats, blinks and auditory responses in 24 s of MNE's sample subject.

All figures are of the gradiometers' averages, from 1 to 40 Hz.
"""

import time
import warnings

import mne
import numpy as np
from ica import fit_ica
from real_data import DATA, unless_missing

import mne_mssss as ms


def read_subject(data):
    raw = mne.io.read_raw_fif(data / "neuromag/subject_24s_raw.fif", preload=True)
    raw.info["bads"] = ["MEG 2443"]
    return raw


def averages(clean, raw):
    """Return the heartbeat, the blink, and the auditory response in two averages.

    The first has the 13 trials that hold no blink. The second has all 15, so whatever
    is left of two blinks is part of it.
    """
    clean = clean.copy().filter(1, 40).pick("grad").drop_channels(raw.info["bads"])
    sounds = mne.pick_events(mne.find_events(raw, "STI 014"), [1, 2])
    blinks = mne.preprocessing.find_eog_events(raw)
    is_clear = (
        np.abs(sounds[:, :1] - blinks[:, 0]).min(axis=1) > 0.4 * raw.info["sfreq"]
    )
    return [
        mne.Epochs(clean, events, None, -0.4, 0.4, (None, -0.2))
        .average()
        .get_data(tmin=first, tmax=last)
        for events, first, last in (
            (mne.preprocessing.find_ecg_events(raw)[0], -0.05, 0.05),
            (blinks, -0.05, 0.05),
            (sounds[is_clear], 0.08, 0.11),
            (sounds, 0.08, 0.11),
        )
    ]


def by_ica(clean):
    ica = fit_ica(clean)
    ica.exclude = ica.find_bads_eog(clean)[0] + ica.find_bads_ecg(clean)[0]
    return ica


def filtered(raw, data):
    """Yield each filter's name, its output, and what it does to more of the same."""
    files = {
        "calibration": data / "neuromag/sss_cal_mgh.dat",
        "cross_talk": data / "neuromag/ct_sparse_mgh.fif",
    }
    start = time.perf_counter()
    clean, sss = ms.maxwell_filter_extended(raw, **files, return_operator=True)
    yield "SSS", clean, sss.apply, time.perf_counter() - start
    start = time.perf_counter()
    ica = by_ica(clean := sss.apply(raw))
    seconds = time.perf_counter() - start
    yield "SSS and ICA", ica.apply(clean), lambda x: ica.apply(sss.apply(x)), seconds
    for name, arguments in (("auto", files), ("auto, uncalibrated", {})):
        start = time.perf_counter()
        clean, op = ms.maxwell_filter_extended(
            raw, method="auto", **arguments, return_operator=True
        )
        yield name, clean, op.apply, time.perf_counter() - start


def dipole_gains(raw, clean, apply):
    """Return the gain on each of 300 weak dipoles, added one after another."""
    rng, head = np.random.default_rng(0), mne.bem.fit_sphere_to_headshape(raw.info)[1]
    ways = rng.standard_normal((300, 3))
    ways[:, 2] = np.abs(ways[:, 2])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    places = head + ways * rng.uniform(0.045, 0.07, (300, 1))
    moments = 1e-9 * np.cross(ways, rng.standard_normal((300, 3)))
    meg = raw.copy().pick("meg")
    fields = ms.simulation.current_dipole_fields(meg.info, places, moments, head)
    added = fields[..., np.newaxis] * np.sin(np.linspace(0, 2 * np.pi, 48))
    more, grads = raw.copy(), mne.pick_types(raw.info, meg="grad")
    more._data[:306, : 300 * 48] += added.reshape(306, -1)
    seen = (apply(more).get_data() - clean.get_data())[grads, : 300 * 48]
    products = seen.reshape(len(grads), 300, 48) * added[grads]
    return products.sum(axis=(0, 2)) / np.sum(added[grads] ** 2, axis=(0, 2))


@unless_missing("The real subject")
def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    raw, first = read_subject(DATA).del_proj(), None
    print(f"{'':20}heart  blink  response, all trials  dipoles  seconds")
    for name, clean, apply, seconds in filtered(raw, DATA):
        parts = averages(clean, raw)
        heart, blink = (1e13 * np.sqrt(np.mean(x**2)) for x in parts[:2])
        first = first or parts[2:]
        clear, every = (
            np.vdot(x, y) / np.vdot(y, y) for x, y in zip(parts[2:], first, strict=True)
        )
        gain = np.quantile(dipole_gains(raw, clean, apply), 0.05)
        print(
            f"{name:20}{heart:5.0f}{blink:7.0f}{clear:10.2f}{every:12.2f}{gain:9.2f}{seconds:9.1f}"
        )


if __name__ == "__main__":
    main()
