"""Finding the channels that are bad throughout a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike

from .._utils.arguments import arg, check_count, check_flags, check_number, check_type
from .._utils.channels import check_unprocessed, names_where
from .._utils.log import capture_mne_warnings, listed, log, warn
from .._utils.threads import call_context, map_work, share_work
from .._utils.types import BoolArray, FloatArray, IntArray, PathLike, Span, Verbose
from ..data.bands import low_passed
from ..data.recording import (
    BLOCK_SAMPLES,
    DEFAULT_SKIPPED,
    Recording,
    count_clean,
    find_segments,
    nan_channels,
    open_recording,
)
from ..data.spans import Windows, blocks, overlaps, subtract, true_spans, union
from ..forward.poses import pose_matrix
from ..forward.sensors import IDEAL, channel_kinds, read_sensors
from ..movement.trajectory import read_trajectory
from ..spatial.model import Decomposition
from ..steps.compensation import position_weights
from ..steps.screening import local_residual_filter, nearest_neighbours, relative
from ..steps.tsss import check_input
from .fitting import Fit, fit_like_mne
from .geometry import read_geometry
from .measurements import Measurements, Run
from .options import Options, resolve_options

Found = tuple[Any, ...]  # the noisy names, the flat ones, and on request the scores
_FLAT_RATIO = 1e-3
_RAILED_FRACTION = 0.05
# A channel is flat if its deviation stays under these, in T and T/m, for a moment.
_FLAT_MAG, _FLAT_GRAD, _FLAT_SECONDS, _FLAT_SAMPLES = 1e-17, 1e-15, 0.03, 20
_LIMIT, _MIN_COUNT, _H_FREQ = 7.0, 5, 40.0  # MNE's defaults
_CHUNK_SECONDS, _MOST_ROUNDS = 5.0, 100
# Healthy sensors differ in noise by at least this share of the median.
_LEAST_SPREAD = 0.3


def as_result(
    raw: BaseRaw,
    names: list[str],
    good: BoolArray,
    spans: Sequence[Span],
    failed: Sequence[BoolArray],
    scores: Sequence[FloatArray] | None,
    empty: Sequence[str],
) -> Found:
    """Name the noisy and the flat among the good channels, with any scores.

    Those are the scores for flatness, their limits, and the same two for noise. The
    ``empty`` channels, which hold no numbers, count as flat.
    """
    noisy, flat = (names_where(names_where(names, good), mask) for mask in failed)
    flat = [name for name in names if name in flat or name in empty]
    log(f"Noisy channels: {listed(noisy) or 'none'}; flat: {listed(flat) or 'none'}")
    if scores is None:
        return noisy, flat
    table = {
        "ch_names": np.array(names),
        "ch_types": np.array(raw.get_channel_types(names)),
        "bins": (np.array(spans) - [0, 1]) / raw.info["sfreq"],
    }
    keys = "scores_flat", "limits_flat", "scores_noisy", "limits_noisy"
    for key, values in zip(keys, scores, strict=True):
        table[key] = np.full((len(names), values.shape[1]), np.nan)
        table[key][good] = values
    return noisy, flat, table


def find_dropouts(recording: Recording) -> list[Span]:
    """Return, and tell of, the stretches in which most channels stand still."""

    def still(span: Span) -> list[Span]:
        data = recording.good(start := max(span[0] - 1, 0), span[1])
        is_still = np.mean(data[:, 1:] == data[:, :-1], axis=0) > 0.5
        return [(start + a, start + b + 1) for a, b in true_spans(is_still)]

    parts = map_work(
        still, blocks(recording.segments, BLOCK_SAMPLES), "Finding dropouts"
    )
    spans = union([span for part in parts for span in part])
    spans = [(start, stop) for start, stop in spans if stop - start >= _FLAT_SAMPLES]
    unmarked = [x for span in spans for _, x in overlaps(recording.clean, *span)]
    unmarked = [(start, stop) for start, stop in unmarked if stop - start > 2]
    if times := [
        f"{a / recording.sfreq:.1f} to {b / recording.sfreq:.1f} s" for a, b in unmarked
    ]:
        warn(
            f"Most channels are flat from {listed(times, 5)}. The search for bad "
            "channels passes over that. Annotate it, for example with "
            f"annotate_amplitude, and name it in {arg('skip_by_annotation')}."
        )
    return spans


def _check_some_vary(stretches: Sequence[Span]) -> None:
    if np.diff(stretches).max(initial=0) < _FLAT_SAMPLES:
        raise ValueError(
            "Most MEG channels are flat throughout, or there is no unbroken stretch, "
            "so none can be compared with the others. Check the recording."
        )


def window_scores(
    data: FloatArray, neighbours: IntArray, types: IntArray
) -> FloatArray:
    """Return the activity and the private noise of each channel in one window."""
    steps = np.diff(data, axis=1)
    activity = relative(np.abs(steps).mean(axis=1), types)
    at_rail = (data == data.max(1)[:, None]) | (data == data.min(1)[:, None])
    activity[np.mean(at_rail[:, 1:] & (steps == 0), axis=1) > _RAILED_FRACTION] = 0.0
    centred = data - data.mean(axis=1, keepdims=True)
    centred[activity < _FLAT_RATIO] = 0.0
    residual = local_residual_filter(centred @ centred.T, neighbours) @ centred
    return np.array([activity, relative(residual.std(axis=1), types)])


def find_bad_channels(
    raw: mne.io.BaseRaw,
    *,
    limit: float = 3.0,
    duration: float = 5.0,
    min_count: int = 5,
    return_scores: bool = False,
    verbose: Verbose = None,
) -> Found:
    """Find noisy and flat MEG channels, without any model of the fields.

    In each window a channel is predicted from its 40 nearest neighbours. What is
    left is its own noise, however strong the interference. Channels already marked
    bad, reference sensors and BAD annotations are left out.

    Parameters
    ----------
    raw : Raw
        Unfiltered data. They are not modified.
    limit : float
        A channel is noisy in a window if its noise is this many times the median of
        its coil type, and on an OPM of its axis.
    duration : float
        Length of the windows in seconds; at least 200 samples are used.
    min_count : int
        A channel is bad if it fails in this many windows, or in half of them if that
        is fewer.
    return_scores : bool
        Whether to return the scores too.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    noisy_chs : list of str
        The noisy channels.
    flat_chs : list of str
        Those that do not vary, are NaN throughout, or sit at their extreme value for
        5 % of a window.
    scores : dict
        Only if ``return_scores`` is True. It has the keys that
        :func:`mne.preprocessing.find_bad_channels_maxwell` gives, with scores
        relative to the median channel.

    References
    ----------
    - de Cheveigné & Simon (2008): https://doi.org/10.1016/j.jneumeth.2007.09.012

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> raw[3] = 0
    >>> ms.find_bad_channels(raw, verbose=False)
    ([], ['OPM002 X'])
    """
    check_type(raw, (BaseRaw,), "a Raw")
    check_flags(return_scores=return_scores)
    check_number("limit", limit, 1, above=True)
    check_number("duration", duration, 0, above=True)
    check_count("min_count", min_count, 1, 10**9)
    with call_context(verbose):
        check_unprocessed(raw.info)
        sensors = read_sensors(raw.info, IDEAL)
        warn(*sensors.warnings)
        names = names_where(sensors.names, ~sensors.is_reference)
        empty = nan_channels(raw, sensors.good_names, ())
        sensors = sensors.without(empty)
        good = sensors.good[~sensors.is_reference]
        recording = open_recording(raw, names_where(names, good))
        count_clean(recording, least=20)
        types = channel_kinds([raw.info["chs"][k] for k in recording.picks])

        _check_some_vary(
            stretches := subtract(recording.clean, find_dropouts(recording))
        )
        longest = max(stop - start for start, stop in stretches)
        length = min(max(round(duration * recording.sfreq), 200), longest)
        spans = [x for at in stretches for x in Windows(at, length, 0).spans()]
        neighbours = nearest_neighbours(sensors.positions[good], length)

        def score(span: Span) -> FloatArray:
            return window_scores(recording.good(*span), neighbours, types)

        activity, noise = np.stack(map_work(score, spans, "Checking channels"), axis=-1)
        needed = min(min_count, (len(spans) + 1) // 2)
        is_flat = np.sum(activity < _FLAT_RATIO, axis=1) >= needed
        failed = (np.sum(noise > limit, axis=1) >= needed) & ~is_flat, is_flat
        scores = activity, np.array([[_FLAT_RATIO]]), noise, np.array([[limit]])
        wanted = scores if return_scores else None
        return as_result(raw, names, good, spans, failed, wanted, empty)


class _Scanner:
    """Scores the chunks of one recording. Masks and scores are of its good channels."""

    def __init__(self, run: Run, fit: Fit, h_freq: float | None) -> None:
        raw, self._fit, self._trajectory = run.inst, fit, run.trajectory
        default, given = fit.options.defaults.orders[0], fit.options.expansion.int_order
        self.is_sparse = given is None and fit.internal.order != default
        sensors, time = fit.geometry.sensors, fit.options.time
        self._recording = open_recording(raw, sensors.good_names, time.skipped)
        self.segments, self._taps = self._recording.unbroken, None
        self._filtered_apart = subtract(
            find_segments(raw, DEFAULT_SKIPPED), self._recording.gaps
        )
        if h_freq is not None and raw.info["lowpass"] > h_freq:
            with capture_mne_warnings():
                rate = raw.info["sfreq"]
                self._taps = mne.filter.create_filter(None, rate, None, h_freq)
        is_grad = np.array(raw.get_channel_types(self._recording.picks)) == "grad"
        self.flat_limits = np.where(is_grad, _FLAT_GRAD, _FLAT_MAG)
        self._solved = lru_cache(32)(self._solve)

    def skip_dropouts(self) -> bool:
        """Leave out the stretches in which most channels are flat, if there are any."""
        dropouts = find_dropouts(self._recording)
        _check_some_vary(segments := subtract(self.segments, dropouts))
        self.segments = segments
        self._filtered_apart = subtract(self._filtered_apart, dropouts)
        return bool(dropouts)

    def chunks(self, duration: float | None) -> list[Span]:
        """Divide the segments; None is the usual duration, or as much as there is."""
        segments, sfreq = self.segments, self._recording.sfreq
        step = round((duration or _CHUNK_SECONDS) * sfreq)
        if duration is None:
            # At a segment's ends the low-pass lets tones through, as if noise.
            reach = 0 if self._taps is None else len(self._taps) // 2
            inner = [(a + reach, b - reach) for a, b in segments if b - a > 4 * reach]
            segments = inner or segments
            step = min(step, int(np.diff(segments).max(initial=2)))
        if spans := [x for part in segments for x in Windows(part, step, 0).spans()]:
            return spans
        raise ValueError(
            f"The recording has no unbroken stretch of {step / sfreq:g} s. "
            "Lower duration."
        )

    def read(self, span: Span) -> FloatArray:
        if self._taps is None:
            return self._recording.good(*span)
        return low_passed(self._recording, self._taps, self._filtered_apart, span)

    def least_deviation(self, data: FloatArray) -> FloatArray:
        step = max(_FLAT_SAMPLES, int(_FLAT_SECONDS * self._recording.sfreq))
        step = min(step, data.shape[1])
        least = np.empty(len(data))
        for top in range(0, len(data), 32):  # to stay in the processor's cache
            part = data[top : top + 32, : data.shape[1] // step * step]
            moments = part.reshape(len(part), -1, step)
            moments = moments - (moments @ np.full(step, 1 / step))[..., np.newaxis]
            least[top : top + 32] = np.einsum("cms,cms->cm", moments, moments).min(1)
        return np.sqrt(least / step)

    def _solve(self, left_out: tuple[int, ...], position: int | None) -> Decomposition:
        model, names = self._fit.least_squares, self._fit.geometry.sensors.good_names
        sensors = model.sensors.without([names[k] for k in left_out])
        model = replace(model, sensors=sensors)
        pose = self._fit.geometry.pose
        if position is not None and self._trajectory is not None:
            pose = pose_matrix(self._trajectory.rows[position])
        patterns, kept = model.patterns(pose)
        warn(*model.check_condition(patterns))
        return model.at(pose, kept)

    def _misfit(self, data: FloatArray, used: BoolArray, span: Span) -> FloatArray:
        """Return z scores of the range of what the basis leaves of some channels."""
        sensors = self._fit.geometry.sensors
        residual: FloatArray
        rows = np.flatnonzero(sensors.good)[used]
        data = data if used.all() else data[used]
        solved = partial(self._solved, tuple(np.flatnonzero(~used)))
        if self._trajectory is None:
            model = solved(None)
            residual = model.patterns[rows] @ (model.unmix @ data)
            residual -= data
        else:
            interp, residual = self._fit.options.time.mc_interp, -data
            for index, part, weights in position_weights(
                self._trajectory, interp, *span
            ):
                model, at = solved(index), slice(part[0] - span[0], part[1] - span[0])
                residual[:, at] += model.patterns[rows] @ (
                    model.unmix @ data[:, at] * weights
                )
        ranges = np.ptp(residual, axis=1) * sensors.scale[rows]
        return (ranges - ranges.mean()) / ranges.std()

    def by_misfit(
        self, data: FloatArray, span: Span, used: BoolArray, limit: float
    ) -> FloatArray:
        """Leave out the worst channel and fit again, until none exceeds the limit."""
        scores, used = np.full(len(data), np.nan), used.copy()
        for _ in range(_MOST_ROUNDS):
            scores[used] = found = self._misfit(data, used, span)
            if not found.max() >= limit:
                break
            used[np.flatnonzero(used)[found.argmax()]] = False
        return scores

    def by_neighbours(
        self, data: FloatArray, span: Span, used: BoolArray, limit: float
    ) -> FloatArray:
        """Return robust z scores of the noise that the nearest channels lack."""
        sensors = self._fit.geometry.sensors
        used = used & ~sensors.is_reference[sensors.good]
        chs = [sensors.chs[k] for k in np.flatnonzero(sensors.good)[used]]
        places = np.array([ch["loc"][:3] for ch in chs])
        near = nearest_neighbours(places, data.shape[1])
        noise = window_scores(data[used], near, channel_kinds(chs))[1]
        scores = np.full(len(data), np.nan)
        spread = max(1.48 * np.median(abs(noise - 1)), _LEAST_SPREAD)
        scores[used] = (noise - 1) / spread
        return scores

    def scan(
        self, spans: list[Span], limit: float, stays_out: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the scores for flatness and for noise, shape (n_good, n_chunks).

        A channel that is flat in a chunk has no score for noise there. With
        ``stays_out`` it has none afterwards either, as in MNE, unless most were flat.
        """
        if self.is_sparse:
            log("Too few channels for SSS to single one out: comparing neighbours")
        score = self.by_neighbours if self.is_sparse else self.by_misfit
        flatness, noise = np.full((2, len(self.flat_limits), len(spans)), np.nan)
        assumed = np.zeros(flatness.shape, bool)

        def left_out() -> BoolArray:
            is_flat = flatness < self.flat_limits[:, np.newaxis]
            lasting = is_flat & (is_flat.mean(axis=0) <= 0.5) & stays_out
            return is_flat | np.logical_or.accumulate(lasting, axis=1)

        def work(indices: Iterator[int]) -> None:
            for index in indices:
                data = self.read(spans[index])
                flatness[:, index] = self.least_deviation(data)
                assumed[:, index] = used = ~left_out()[:, index]
                is_usable = used.mean() >= 0.5
                noise[:, index] = (
                    score(data, spans[index], used, limit) if is_usable else np.nan
                )

        # That a channel was flat before, another thread may learn late.
        pending = np.arange(len(spans))
        while len(pending):
            share_work(work, pending.tolist(), "Checking channels")
            pending = np.flatnonzero((assumed == left_out()).any(axis=0))
        return flatness, noise


def search_by_sss(
    run: Run,
    options: Options,
    duration: float | None,
    limit: float = _LIMIT,
    min_count: int = _MIN_COUNT,
    h_freq: float | None = _H_FREQ,
    return_scores: bool = False,
) -> tuple[Found, list[str]]:
    """Return what :func:`find_bad_channels_maxwell` does, and warnings of its basis.

    Without a ``duration`` this is the filter's own search, which need not match MNE's.
    """
    raw, (geometry, warnings) = run.inst, read_geometry(run, options, at_mean=False)
    empty = nan_channels(raw, geometry.sensors.good_names, options.time.skipped)
    geometry = replace(geometry, sensors=(sensors := geometry.sensors.without(empty)))
    data = Measurements(raw, sensors, options.time.skipped, None)
    fit = fit_like_mne(geometry, data, options, None)
    scanner, as_mne = _Scanner(run, fit, h_freq), duration is not None
    flatness, noise = scanner.scan(spans := scanner.chunks(duration), limit, as_mne)
    flat_limits = scanner.flat_limits[:, np.newaxis]
    if np.mean(flatness < flat_limits, axis=0).max() > 0.5 and scanner.skip_dropouts():
        flatness, noise = scanner.scan(spans := scanner.chunks(duration), limit, as_mne)
    needed = max(1, min(min_count, len(spans)))
    failed = [x.sum(axis=1) >= needed for x in (noise >= limit, flatness < flat_limits)]
    limits = np.where(np.isfinite(noise).any(axis=1, keepdims=True), limit, np.nan)
    scores = (flatness, flat_limits, noise, limits) if return_scores else None
    found = as_result(raw, sensors.names, sensors.good, spans, failed, scores, empty)
    # On a sparse array the basis is not used, whatever it is like.
    of_basis = [] if scanner.is_sparse else [*warnings, *fit.warnings]
    return found, [*sensors.warnings, *of_basis]


def find_bad_channels_maxwell(
    raw: BaseRaw,
    limit: float = _LIMIT,
    duration: float = _CHUNK_SECONDS,
    min_count: int = _MIN_COUNT,
    return_scores: bool = False,
    origin: ArrayLike | str = "auto",
    int_order: int | None = None,
    ext_order: int | None = None,
    calibration: PathLike | dict[str, Any] | bool | None = None,
    cross_talk: PathLike | dict[str, Any] | bool | None = None,
    coord_frame: str | None = None,
    regularize: str | None = "in",
    ignore_ref: bool | None = None,
    bad_condition: str | None = None,
    head_pos: ArrayLike | PathLike | None = None,
    mag_scale: float | str | None = None,
    skip_by_annotation: str | Sequence[str] = DEFAULT_SKIPPED,
    h_freq: float | None = _H_FREQ,
    extended_proj: Sequence[mne.Projection] = (),
    mc_interp: str = "hann",
    verbose: Verbose = None,
) -> Found:
    """Find noisy and flat MEG channels as MNE does, faster and on any array.

    The arguments and results are those of
    :func:`mne.preprocessing.find_bad_channels_maxwell`. Those not described here are
    as for :func:`maxwell_filter_extended`.

    Parameters
    ----------
    raw : Raw
        Unfiltered data, which need not be loaded and are not modified.
    limit : float
        The z score from which a channel is noisy in a chunk.
    duration : float
        The length of the chunks, in seconds.
    min_count : int
        A channel is bad if it fails in this many chunks, or in all if they are fewer.
    return_scores : bool
        Whether to return the scores too.
    h_freq : float | None
        The data are first low-pass filtered at this frequency, in Hz.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    noisy_chs : list of str
        The noisy channels.
    flat_chs : list of str
        The flat ones, and those that are NaN throughout.
    scores : dict
        Only if ``return_scores`` is True; with MNE's keys.

    Notes
    -----
    Where most channels are flat at once, MNE's search stops. This one warns, and goes
    on after the dropout.

    If ``int_order`` is left out and the array cannot support order 8, SSS leaves too
    little over to single a channel out. The score is then a robust z score of what the
    neighbours cannot predict, as in :func:`find_bad_channels`.

    References
    ----------
    - Taulu & Kajola (2005), SSS: https://doi.org/10.1063/1.1935742

    Examples
    --------
    >>> import mne_mssss as ms
    >>> array = ms.simulation.make_opm_array("dual", 30)
    >>> raw = ms.simulation.simulate_recording(array, 10).raw
    >>> raw[3] = 0
    >>> ms.find_bad_channels_maxwell(raw, verbose=False)
    ([], ['OPM002 Z'])
    """
    arguments = dict(locals())
    for name in ("raw", "limit", "duration", "min_count", "return_scores", "h_freq"):
        del arguments[name]
    del arguments["verbose"]
    check_type(raw, (BaseRaw,), "a Raw")
    check_flags(return_scores=return_scores)
    check_number("limit", limit, 0, above=True)
    check_number("duration", duration, 2 / raw.info["sfreq"])
    check_number("h_freq", h_freq, 0, above=True)
    check_count("min_count", min_count, 0, 10**9)
    options = resolve_options(arguments)
    with call_context(verbose):
        check_input(raw, options.time, head_pos is not None)
        path = None if head_pos is None else read_trajectory(head_pos, raw)
        search = duration, limit, min_count, h_freq, return_scores
        found, warnings = search_by_sss(Run(raw, path, head_pos), options, *search)
        warn(*warnings)
    return found
