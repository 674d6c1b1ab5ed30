"""Heartbeats, blinks and auditory responses in 24 s of MNE's sample subject.

All figures are of the gradiometers' averages, from 1 to 40 Hz.
"""

import warnings

import mne
import numpy as np
from real_data import DATA, unless_missing

import mne_mssss as ms


def read_subject(data):
    raw = mne.io.read_raw_fif(data / "neuromag/subject_24s_raw.fif", preload=True)
    raw.info["bads"] = ["MEG 2443"]
    return raw


def averages(clean, raw):
    """Return the heartbeat, the blink, the auditory response and its baseline."""
    clean = clean.copy().filter(1, 40).pick("grad").drop_channels(raw.info["bads"])
    sounds = mne.pick_events(mne.find_events(raw, "STI 014"), [1, 2])
    return [
        mne.Epochs(clean, events, None, -0.4, 0.4, (None, -0.2))
        .average()
        .get_data(tmin=first, tmax=last)
        for events, first, last in (
            (mne.preprocessing.find_ecg_events(raw)[0], -0.05, 0.05),
            (mne.preprocessing.find_eog_events(raw), -0.05, 0.05),
            (sounds, 0.08, 0.11),
            (sounds, -0.2, 0.0),
        )
    ]


def filtered(raw, data):
    files = {
        "calibration": data / "neuromag/sss_cal_mgh.dat",
        "cross_talk": data / "neuromag/ct_sparse_mgh.fif",
    }
    yield "the file's SSP", raw.copy().apply_proj()
    yield "SSS, calibrated", ms.maxwell_filter_extended(raw, **files)
    yield "auto", ms.maxwell_filter_extended(raw, method="auto")
    yield "auto, calibrated", ms.maxwell_filter_extended(raw, method="auto", **files)


@unless_missing("The real subject")
def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    raw, first = read_subject(DATA), None
    print(f"{'':18}heart  blink (fT/cm)  response over baseline, and over SSP's")
    for name, clean in filtered(raw, DATA):
        parts = averages(clean, raw)
        heart, blink, response, baseline = (
            1e13 * np.sqrt(np.mean(x**2)) for x in parts
        )
        first = parts[2] if first is None else first
        size = np.sum(parts[2] * first) / np.sum(first**2)
        print(
            f"{name:18}{heart:5.0f}{blink:7.0f}{response / baseline:18.1f}{size:7.2f}"
        )


if __name__ == "__main__":
    main()
