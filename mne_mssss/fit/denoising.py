"""Removing and measuring the noise that each sensor has to itself: OTP and SNS."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import (
    check_choice,
    check_count,
    check_flags,
    check_number,
    check_type,
)
from .._utils.channels import find_names, projected_patterns
from .._utils.linalg import floored_inverse, to_correlation, unit_columns
from .._utils.mne_private import pick_channels, with_data
from .._utils.threads import call_context, share_work
from .._utils.types import (
    DATA_TYPES,
    Data,
    FloatArray,
    Inst,
    IntArray,
    Picks,
    Span,
    Verbose,
)
from ..data.bands import FilterBank
from ..data.lazy import readable
from ..data.recording import Recording, count_clean, open_recording
from ..data.spans import Windows, as_rows, blocks, overlaps
from ..data.statistics import check_covariance, measure
from ..spatial.model import SpatialFilter
from ..steps.screening import local_residual_filter
from ..steps.stream import Plan, run_plan

# A pattern given this many times the channels' variance no longer predicts anything.
_LOADING = 1e3


def residual_filter(cov: FloatArray) -> FloatArray:
    """Return the matrix that keeps what all the other channels cannot predict."""
    # One inverse holds every regression: row i of the precision matrix, scaled
    # to 1 at i, is channel i minus its best prediction.
    precision = floored_inverse(cov)
    varies = np.diag(cov) > 0
    residual = precision / np.diag(precision)[:, np.newaxis]
    return np.where(np.outer(varies, varies), residual, np.eye(len(cov)))


def residual_covariance(cov: FloatArray, recording: Recording) -> FloatArray:
    """Return the covariance of what no other channel predicts (SNS, eq. 4.2)."""
    names = recording.names
    # After a projector the channels sum to zero, and so predict even their own noise.
    empty = projected_patterns(recording.info, names)
    sizes = np.diag(cov) @ unit_columns(empty) ** 2
    filling = unit_columns(empty) * np.sqrt(_LOADING * sizes)
    matrix = residual_filter(cov + filling @ filling.T)
    return matrix @ cov @ matrix.T


def otp_covariance(recording: Recording, duration: float = 10.0) -> FloatArray:
    """Return the covariance of what OTP removes, window by window (eq. 4.5)."""
    n = len(recording.picks)
    total = count_clean(recording, least=n + 2)
    length = max(round(duration * recording.sfreq), 4 * n)
    windows: list[list[Span]] = [[] for _ in range(max(1, total // length))]
    done = 0
    for start, stop in blocks(recording.clean, length // 10):
        windows[done * len(windows) // total].append((start, stop))
        done += stop - start

    def work(share: Iterator[list[Span]]) -> FloatArray:
        scatter = np.zeros((n, n))
        for window in share:
            data = np.hstack([recording.good(*span) for span in window])
            data -= data.mean(axis=1, keepdims=True)
            scatter += residual_covariance(data @ data.T, recording)
        return scatter

    return np.sum(share_work(work, windows, "Estimating noise"), axis=0) / (total - 1)


def covariance_matrix(
    cov: mne.Covariance, names: Sequence[str], what: str
) -> FloatArray:
    """Return the full matrix of the named channels, checked to be a covariance."""
    rows = find_names(names, cov["names"])
    data = np.asarray(cov["data"], float)
    matrix = np.diag(data[rows]) if data.ndim == 1 else data[np.ix_(rows, rows)]
    check_covariance(matrix, what)
    return (matrix + matrix.T) / 2


def _open(inst: Data, picks: Picks) -> tuple[Recording, IntArray]:
    """Open the good channels among the picks; return the bad ones too."""
    check_type(inst, DATA_TYPES, "Raw, Epochs or Evoked")
    chosen = pick_channels(inst.info, picks)
    is_bad = np.isin(np.array(inst.ch_names)[chosen], inst.info["bads"])
    if np.sum(~is_bad) < 2:
        raise ValueError(
            "Each channel is predicted from others. Pick at least two good ones."
        )
    names = [inst.ch_names[pick] for pick in chosen[~is_bad]]
    return open_recording(inst, names), chosen[is_bad]


def _denoise_window(recording: Recording, bad: IntArray, span: Span) -> FloatArray:
    """Return one window of the good and then the bad channels, after OTP."""
    good = recording.good(*span)
    data = good
    if len(bad):
        data = np.vstack([good, replace(recording, picks=bad).good(*span)])
    valid = np.ones(data.shape[1])
    for _, (first, last) in overlaps(recording.gaps, *span):
        valid[first - span[0] : last - span[0]] = 0.0
    mean = data.sum(axis=1, keepdims=True) / max(valid.sum(), 1)
    centred = data - mean
    if not valid.all():
        centred *= valid
    n = len(good)
    cov = centred[:n] @ centred[:n].T
    predict = np.eye(n) - residual_filter(cov)
    if len(bad):
        for_bad = centred[n:] @ centred[:n].T @ floored_inverse(cov)
        predict = np.vstack([predict, for_bad])
    out = predict @ centred[:n]
    out += mean
    return out


def oversampled_temporal_projection(
    raw: mne.io.BaseRaw,
    duration: float = 10.0,
    picks: Picks = None,
    verbose: Verbose = None,
) -> mne.io.BaseRaw:
    """Replace each channel by its prediction from the others, window by window.

    This gives the result of :func:`mne.preprocessing.oversampled_temporal_projection`.

    Parameters
    ----------
    raw : Raw
        It is not modified.
    duration : float
        Length of the windows in seconds. A shorter recording is one window.
    picks : str | array-like | slice | None
        The channels to denoise; None is all data channels. Bad channels are denoised
        but predict no other.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    clean : Raw
        The denoised data.

    References
    ----------
    - Larson & Taulu (2018): https://doi.org/10.1109/TBME.2017.2734641

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> ms.oversampled_temporal_projection(raw, 5, verbose=False).get_data().shape
    (120, 2500)
    """
    check_type(raw, (BaseRaw,), "a Raw")
    check_number("duration", duration, 0, above=True)
    with call_context(verbose):
        recording, bad = _open(raw, picks)
        length = min(round(duration * recording.sfreq), recording.n_times)
        if length < max(len(recording.picks) - 1, 2):
            raise ValueError(
                f"Windows of {length} samples are too short for {len(recording.picks)} "
                "channels. Lengthen duration or the recording, or pick fewer channels."
            )
        windows = Windows((0, recording.n_times), length, length // 2)
        written = np.r_[recording.picks, bad]
        rows = as_rows(written)
        others = np.setdiff1d(np.arange(raw.info["nchan"]), written)
        data = np.empty((raw.info["nchan"], recording.n_times))

        def work(indices: Iterator[int]) -> tuple[int, FloatArray | None]:
            # A window writes up to the next one's start, and hands on the rest.
            reader, tail, end = recording.remembering(2 * length), None, 0
            for index in indices:
                start, stop = windows[index]
                part = _denoise_window(reader, bad, (start, stop))
                part *= windows.weights(index)
                if tail is not None:
                    part[:, : tail.shape[1]] += tail
                end = stop if index == len(windows) - 1 else start + windows.step
                data[rows, start:end], tail = np.split(part, [end - start], axis=1)
                data[others, start:end] = reader.read(start, end)[others]
            return end, tail

        for start, tail in share_work(work, range(len(windows)), "Denoising"):
            if tail is not None:
                data[rows, start : start + tail.shape[1]] += tail
        for start, stop in recording.gaps:
            data[rows, start:stop] = np.nan
        return with_data(raw, data, raw.info.copy())


def sensor_noise_suppression(
    inst: Inst,
    *,
    n_neighbors: int | None = None,
    picks: Picks = "meg",
    verbose: Verbose = None,
) -> Inst:
    """Replace each good channel by its prediction from the others (SNS).

    Unlike OTP, one matrix serves the whole recording. It is fitted outside BAD
    annotations.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        It is not modified.
    n_neighbors : int | None
        Predict from this many of the most correlated channels; None uses all.
    picks : str | array-like | slice | None
        The channels to denoise. Bad ones are left alone.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    clean : Raw | Epochs | Evoked
        The denoised data.

    References
    ----------
    - de Cheveigné & Simon (2008): https://doi.org/10.1016/j.jneumeth.2007.09.012

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> ms.sensor_noise_suppression(raw, verbose=False).get_data().shape
    (120, 2500)
    """
    with call_context(verbose):
        inst = readable(inst, preload=True)
        recording, _ = _open(inst, picks)
        n = len(recording.picks)
        check_count("n_neighbors", n_neighbors, 1, n - 1)
        count_clean(recording, least=(n_neighbors or n) + 2)
        statistics = measure(recording)[0]
        cov = statistics.cov
        if n_neighbors is None:
            residual = residual_filter(cov)
        else:
            likeness = np.abs(to_correlation(cov)[0]) - 2 * np.eye(n)
            most_alike = np.argsort(-likeness)[:, :n_neighbors]
            residual = local_residual_filter(cov, most_alike)
        offset = residual @ np.asarray(statistics.mean)
        spatial_filter = SpatialFilter(np.eye(n), np.eye(n) - residual, offset)
        whole = FilterBank((), recording.sfreq)
        plan = Plan(recording, recording.picks, [spatial_filter], whole)
        return run_plan(inst, plan, inst.info.copy(), preload=True)


def compute_sensor_noise_cov(
    inst: Data,
    method: str = "otp",
    *,
    duration: float = 10.0,
    diag: bool = False,
    picks: Picks = "meg",
    verbose: Verbose = None,
) -> mne.Covariance:
    """Estimate the covariance of sensor noise from a recording with signal in it.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        BAD annotations and bad channels are left out.
    method : ``"otp"`` | ``"sns"``
        Take what the other channels cannot predict within each window, or over the
        whole recording.
    duration : float
        Length of OTP's windows in seconds; at least four samples for each channel
        are used.
    diag : bool
        Whether to keep only the variances.
    picks : str | array-like | slice | None
        The channels.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    cov : Covariance
        Suitable as ``noise_cov`` for Foster's inverse. It holds no brain noise, so
        it is not the noise covariance that source estimates need.

    References
    ----------
    - Larson & Taulu (2018): https://doi.org/10.1109/TBME.2017.2734641
    - de Cheveigné & Simon (2008): https://doi.org/10.1016/j.jneumeth.2007.09.012

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> cov = ms.compute_sensor_noise_cov(raw, diag=True, verbose=False)
    >>> print(f"{1e12 * cov.data.mean() ** 0.5:.1f} pT")
    0.2 pT
    """
    check_choice("method", method, ("otp", "sns"))
    check_flags(diag=diag)
    check_number("duration", duration, 0, above=True)
    with call_context(verbose):
        recording, _ = _open(readable(inst, preload=True), picks)
        count = count_clean(recording, least=len(recording.picks) + 2)
        if method == "otp":
            cov = otp_covariance(recording, duration)
        else:
            cov = residual_covariance(measure(recording)[0].cov, recording)
    names = recording.names
    data = np.diag(cov).copy() if diag else (cov + cov.T) / 2
    return mne.Covariance(data, names, [], [], count - 1, method=method)
