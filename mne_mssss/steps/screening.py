"""The quick search for dead and broken channels, before a filter reads them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.channels import names_where
from .._utils.linalg import to_correlation
from .._utils.types import (
    BoolArray,
    Channels,
    Data,
    FloatArray,
    IntArray,
    Span,
)
from ..data.recording import Recording, as_recording
from ..data.spans import overlaps
from ..forward.sensors import Sensors, channel_kinds

_N_NEIGHBOURS = 40
_N_WINDOWS, _WINDOW_SAMPLES, _LEAST_SAMPLES = 12, 400, 100
# A broken channel has this many times the median channel's own noise.
_LIMIT, _MOST_GROWTH = 6.0, 2.0
_LEAST_DENSITY = 3e-15  # T/√Hz; few sensors are quieter, though a simulation may be
# A dead channel has this share of the others' own noise; or, if it has only noise, that
# share of all that they read.
_SILENT, _DEAF = 0.05, 0.02
_ROUNDING = 1e-5
_ONE_SENSOR = 0.005  # metres; its axes may share a fault


def relative(values: FloatArray, kinds: IntArray) -> FloatArray:
    """Divide by the median of the varying channels of the same kind."""
    ratios = np.zeros(len(values))
    for kind in np.unique(kinds[values > 0]):
        alike = kinds == kind
        ratios[alike] = values[alike] / np.median(values[alike & (values > 0)])
    return ratios


def nearest_neighbours(
    positions: FloatArray, n_times: int, beyond: float = 0.0
) -> IntArray:
    """Return the channels that each is predicted from, in windows of a length."""
    distances = cdist(positions, positions)
    distances[distances < beyond] = np.inf
    np.fill_diagonal(distances, np.inf)
    available = np.isfinite(distances).sum(axis=1).min()
    count = max(1, min(_N_NEIGHBOURS, available, n_times // 5))
    return np.argsort(distances, kind="stable")[:, :count]


def _is_private(cov: FloatArray, row: int, near: IntArray, noise: FloatArray) -> bool:
    """Tell whether what a channel's neighbours fail to predict is the channel's own.

    A focal source is predicted only by large weights, which bring in the neighbours'
    noise. That fails if all are given as much ``noise`` as this one seems to have.
    """
    shared = cov[near, row]
    loaded = cov[np.ix_(near, near)] + np.diag(noise[near] ** 2)
    left = cov[row, row] - shared @ np.linalg.solve(loaded, shared)
    return bool(left < (_MOST_GROWTH * noise[row]) ** 2)


def _against_neighbours(
    windows: Sequence[FloatArray], chs: Channels, least_noise: FloatArray
) -> tuple[BoolArray, BoolArray]:
    """Tell which channels are dead, and which have much that their neighbours lack."""
    windows = [x - x.mean(axis=1, keepdims=True) for x in windows]
    kinds, count = channel_kinds(chs), sum(x.shape[1] for x in windows)
    cov = np.sum([x @ x.T for x in windows], axis=0) / count
    positions = np.array([ch["loc"][:3] for ch in chs])
    near = nearest_neighbours(positions, count, _ONE_SENSOR)
    matrix, sizes = local_residual_filter(cov, near), np.sqrt(np.diag(cov))
    floor = _ROUNDING * sizes / relative(sizes, kinds)
    own = np.array([np.maximum((matrix @ x).std(axis=1), floor) for x in windows])
    usual = own / [relative(x, kinds) for x in own]
    pooled = np.sqrt(np.average(own**2, 0, [x.shape[1] for x in windows]))

    is_silent = np.any([x.std(axis=1) for x in windows] < _SILENT * usual, axis=0)
    is_deaf = (relative(sizes, kinds) < _DEAF) & (pooled > 0.9 * sizes)
    n_loud = np.sum(own > _LIMIT * np.maximum(usual, least_noise), axis=0)
    is_loud = n_loud >= min(len(windows), max(2, len(windows) / 4))
    level = np.median(usual, axis=0)
    for k in np.flatnonzero(is_loud).tolist():
        is_loud[k] = _is_private(cov, k, near[k], level * pooled[k] / level[k])
    return is_silent | is_deaf, is_loud


def _windows(recording: Recording, within: Span) -> list[FloatArray]:
    """Return stretches from all over a run, with no more samples than its band has."""
    step = max(1, int(recording.sfreq / (2.5 * recording.info["lowpass"])))
    clean = [span for _, span in overlaps(recording.clean, *within)]
    spans = recording.excerpt(_N_WINDOWS, step * _WINDOW_SAMPLES, clean)
    windows = (recording.read(*x)[recording.picks, ::step] for x in spans)
    return [x for x in windows if x.shape[1] >= 20 and np.isfinite(x).all()]


def _faulty_in_run(
    recording: Recording, sensors: Sensors, within: Span
) -> tuple[list[str], list[str]]:
    """Return the flat channels of one run, and the broken ones."""
    is_meg = ~sensors.is_reference[sensors.good]
    chs = [sensors.chs[k] for k in np.flatnonzero(sensors.good)[is_meg]]
    names = [ch["ch_name"] for ch in chs]
    windows = [x[is_meg] for x in _windows(recording, within)]
    # Where most channels stand still, the fault is the recording's.
    windows = [x for x in windows if np.mean(np.ptp(x, axis=1) == 0) < 0.5]
    is_flat, is_broken = np.zeros((2, len(names)), bool)
    for window in windows:
        is_flat |= np.ptp(window, axis=1) == 0
    rows = np.flatnonzero(~is_flat)
    long = [x[rows] for x in windows if x.shape[1] >= _LEAST_SAMPLES]
    if long and len(rows) > 2:
        least = _LEAST_DENSITY * np.sqrt(
            recording.info["lowpass"] / recording.n_averaged
        )
        least *= sensors.scale.max() / sensors.good_scale[is_meg][rows]
        found = _against_neighbours(long, [chs[k] for k in rows], least)
        is_flat[rows], is_broken[rows] = found
    return names_where(names, is_flat), names_where(names, is_broken)


def faulty_channels(
    sensors: Sensors, inst: Data, skipped: Sequence[str], runs: Sequence[Span] = ()
) -> tuple[list[str], list[str]]:
    """Return the channels that are flat in any of the ``runs``, and the very noisy."""
    recording, flat, broken = as_recording(inst, sensors.good_names, skipped), [], []
    for span in runs or [(0, recording.n_times)]:
        with suppress(ValueError):  # a damaged file is refused when it is filtered
            found = _faulty_in_run(recording, sensors, span)
            flat += [name for name in found[0] if name not in flat]
            broken += [name for name in found[1] if name not in broken]
    return flat, broken


def local_residual_filter(cov: FloatArray, neighbours: IntArray) -> FloatArray:
    """Do as :func:`residual_filter`, predicting channel i from ``neighbours[i]``."""
    correlation, deviation = to_correlation(cov)
    rows = np.arange(len(cov))[:, np.newaxis]
    local = correlation[neighbours[:, :, np.newaxis], neighbours[:, np.newaxis]]
    local += 1e-13 * np.eye(neighbours.shape[1])
    weights = np.linalg.solve(local, correlation[rows, neighbours][..., np.newaxis])
    matrix = np.eye(len(cov))
    matrix[rows, neighbours] = -weights[..., 0]
    return matrix * deviation[:, np.newaxis] / deviation
