"""Recordings that show whether a filter invents an effect, or deletes one."""

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt

from . import hazards as hz
from .brains import cortex, rhythm
from .scenarios import SFREQ

RHYTHMS = ((13, 30), (30, 50), (50, 80), (80, 110))  # Hz


def make_halves(
    array: str, *hazards: str | hz.Hazard, seed: int = 0
) -> list[mne.io.RawArray]:
    """Return two runs of a minute between which nothing differs."""
    raw = hz.make_visit(array, *hazards, seed=seed, duration=120).raw
    return [
        mne.io.RawArray(x, raw.info, verbose=False)
        for x in np.split(raw.get_data(), 2, 1)
    ]


def decode(runs: list[mne.io.BaseRaw]) -> float:
    """Cross-validated accuracy for the run, from channels' log power in 1 s epochs."""
    beta, size = butter(4, (13, 30), "band", fs=SFREQ, output="sos"), int(SFREQ)
    data = [sosfiltfilt(beta, run.get_data("meg"))[:, hz.INNER] for run in runs]
    powers = np.stack([np.log(x.reshape(len(x), -1, size).var(-1)).T for x in data])
    right = []
    for held in np.array_split(np.arange(powers.shape[1]), 4):
        train = np.delete(powers, held, axis=1)
        means = train.mean(1)
        cov = np.cov(np.vstack(train - means[:, None]).T)
        axis = np.linalg.solve(
            0.8 * cov + 0.2 * np.diag(np.diag(cov)), means[1] - means[0]
        )
        right.append(
            ((powers[:, held] - means.mean(0)) @ axis > 0) == [[False], [True]]
        )
    return float(np.hstack(right).mean())


def make_shallow(array: str, seed: int = 0) -> tuple[hz.Visit, np.ndarray]:
    """Return 40 s of a living subject, and the fields of three rhythms in it."""
    fields = []

    def think(w: hz.World, data: np.ndarray) -> np.ndarray:
        for _ in range(3):
            towards = w.rng.uniform((-1, -0.3, -0.2), (1, 1, 0.7))
            current = np.cross(towards, w.rng.standard_normal(3))
            fields.append(cortex(w, towards, w.rng.uniform(0.006, 0.01), current))
            course = w.rng.uniform(10e-9, 30e-9) * rhythm(
                w, *RHYTHMS[w.rng.integers(4)]
            )
            w.brain += fields[-1] * course
            data = data + fields[-1] * course
        return data

    return hz.make_visit(array, think, "body", seed=seed, duration=40), np.hstack(
        fields
    )
