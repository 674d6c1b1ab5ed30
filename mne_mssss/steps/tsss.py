"""tSSS: the waveforms common to the internal signal and the residual (Taulu 2006)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg, check_choice, check_number
from .._utils.channels import check_unprocessed, meg_picks
from .._utils.linalg import (
    EPS,
    column_norms,
    gram_inverse_root,
    orthonormal,
    svd,
    triangular_factor,
)
from .._utils.log import log, warn
from .._utils.types import Data, FloatArray, Span
from ..data.recording import DEFAULT_SKIPPED, Recording, find_segments
from ..data.spans import Windows
from ..spatial.model import SubspaceSplit

# A Gram matrix squares the condition number; beyond this one it is not trusted.
_MAX_GRAM_CONDITION = 1e10
# A room is loud if it has this many times the rest's power, in so many samples.
_LOUD, _N_GLANCED = 1000.0, 32
_IN_CACHE = 1024  # samples
# A source counts as found as the artefacts' fields explain more of its power than this.
_FOUND = (0.3, 0.6)
_SAMPLES_PER_CHANNEL = 1.2
WITHOUT_TSSS = "BAD_no_tsss"
# Each worker holds several copies of a window. This is 650 s of 306 channels at 1 kHz.
_MAX_WINDOW_VALUES = 200_000_000


@dataclass(frozen=True)
class TimeOptions:
    """The arguments that steer the filter as it passes over a run."""

    st_duration: float | None = None
    st_correlation: float = 0.98
    st_fixed: bool = True
    st_only: bool = False
    st_overlap: bool = True
    mc_interp: str = "hann"
    skip_by_annotation: str | Sequence[str] = DEFAULT_SKIPPED

    def __post_init__(self) -> None:
        check_number("st_duration", self.st_duration, 0, above=True)
        check_number("st_correlation", self.st_correlation, 0, 1, above=True)
        check_choice("mc_interp", self.mc_interp, ("hann", "cos2", "linear", "zero"))
        if self.st_only and self.st_duration is None:
            raise ValueError(
                f"{arg('st_only', True)} needs {arg('st_duration')}, such as 10 "
                "(seconds)."
            )

    @property
    def skipped(self) -> list[str]:
        """The annotations that break a recording."""
        skip = self.skip_by_annotation
        return [skip] if isinstance(skip, str) else list(skip)


class ExternalFields:
    """The external fields, which no split holds, wherever the head is.

    Attributes
    ----------
    patterns : array, shape (n_good, n_external)
    unmix : array, shape (n_external, n_good)
    """

    def __init__(self, split: SubspaceSplit) -> None:
        weights = column_norms(split.coordinates[split.internal.shape[1] :])
        held = np.linalg.qr((split.coordinates / weights).T, "complete")[0]
        axes = held[:, len(split.coordinates) :]
        self.patterns, self.unmix = axes / weights[:, None], axes.T * weights

    def dominates(self, data: FloatArray) -> bool:
        """Tell whether their rounding would cost a Gram matrix its precision."""
        some = data[:, :: max(1, data.shape[1] // _N_GLANCED)]
        rest = np.sum((some - self.patterns @ (self.unmix @ some)) ** 2, axis=1)
        return bool(np.any(np.sum(some**2, axis=1) > _LOUD * rest))


class WindowPart:
    """Part of a window with its Gram matrices, for the windows on both sides of it.

    ``gram`` is that of the data without a loud room, and ``products`` is between them
    with and without.
    """

    def __init__(self, data: FloatArray, external: ExternalFields) -> None:
        self.data = data
        self._precise: tuple[SubspaceSplit, FloatArray] | None = None
        if not external.dominates(data):
            self.gram = self.products = data @ data.T
            return
        self.gram, cross = np.zeros((len(data),) * 2), np.zeros_like(external.unmix)
        for part in np.array_split(data, 1 + data.shape[1] // _IN_CACHE, axis=1):
            moments = external.unmix @ part
            rest = external.patterns @ moments
            np.subtract(part, rest, out=rest)
            self.gram += rest @ rest.T
            cross += moments @ rest.T
        self.products = self.gram + external.patterns @ cross

    def precise_gram(self, split: SubspaceSplit) -> FloatArray:
        """Return the Gram matrix in a split's coordinates, free of interference."""
        if self._precise is None or self._precise[0] is not split:
            signals = split.coordinates @ self.data
            self._precise = split, signals @ signals.T
        return self._precise[1]


def _common_mixtures(
    gram: FloatArray, k: int, limit: float, most: float
) -> FloatArray | None:
    """Return the residual's mixtures that correlate; None if ``gram`` is too rough."""
    inner, outer = (gram_inverse_root(x, most) for x in (gram[:k, :k], gram[k:, k:]))
    if inner is None or outer is None:
        return None
    cross = inner @ gram[:k, k:] @ outer.T
    try:
        squares, vectors = np.linalg.eigh(cross @ cross.T)
    except np.linalg.LinAlgError:
        return None
    is_common = squares >= limit**2
    return (vectors[:, is_common] / np.sqrt(squares[is_common])).T @ cross @ outer


def _time_basis(signals: FloatArray, n_channels: int) -> FloatArray:
    """Return orthonormal waveforms, with the rank rule that MNE applies."""
    u, s, _ = svd(signals.T)
    return u[:, s > EPS * max(n_channels, len(u)) * s[0]]


def common_waveforms_exact(
    internal: FloatArray, residual: FloatArray, limit: float, n_channels: int
) -> FloatArray:
    """Return the residual's waveforms that correlate by ``limit`` or more.

    Returns
    -------
    waveforms : array, shape (n_common, n_times)
        Orthonormal rows.
    """
    inner, outer = (_time_basis(x, n_channels) for x in (internal, residual))
    _, correlations, vt = svd(inner.T @ outer)
    return vt[correlations >= limit] @ outer.T


def common_waveforms(
    subspace_split: SubspaceSplit, pieces: Sequence[WindowPart], limit: float
) -> tuple[FloatArray, FloatArray | None]:
    """Do as :func:`common_waveforms_exact`, from Gram matrices where that is safe.

    The second result is the data's product with the waveforms, if it came for free.
    """
    (n_channels, k), to = subspace_split.internal.shape, subspace_split.coordinates
    recorded = np.sum([piece.gram for piece in pieces], axis=0)
    gram = to @ recorded @ to.T
    # The channels' own Gram matrix costs a third as much. But its rounding is that of
    # the interference, by which this many times more precision is lost.
    loss = np.max(to**2 @ np.diag(recorded) / np.maximum(np.diag(gram), 1e-300))
    mixtures = _common_mixtures(gram, k, limit, _MAX_GRAM_CONDITION / max(loss, 1))
    products = None
    if mixtures is not None:
        whole = np.sum([piece.products for piece in pieces], axis=0)
        products = whole @ (mixtures @ to[k:]).T
    else:
        gram = np.sum([piece.precise_gram(subspace_split) for piece in pieces], axis=0)
        mixtures = _common_mixtures(gram, k, limit, _MAX_GRAM_CONDITION)
    if mixtures is not None:
        rows = mixtures @ to[k:]
        return np.hstack([rows @ piece.data for piece in pieces]), products
    signals = np.hstack([to @ piece.data for piece in pieces])
    # The triangular factors give the singular values that the sensors see.
    internal = triangular_factor(subspace_split.internal) @ signals[:k]
    residual = triangular_factor(subspace_split.residual) @ signals[k:]
    return common_waveforms_exact(internal, residual, limit, n_channels), None


class Protected(NamedTuple):
    """Sources that tSSS must spare, on the channels that it changes.

    A strong or shallow source reaches the residual, and so passes for an artefact. It
    is put back as measured, since its model would make any source look like the model.

    Attributes
    ----------
    fields : array, shape (n_channels, n_sources)
        Orthonormal once they are scaled.
    rows : array, shape (n_sources, n_channels)
        They give the sources' waveforms, free of the interference that the fit knows.
    scale : array, shape (n_channels, 1)
        Puts the channels on one footing. Zero for bad ones.
    """

    fields: FloatArray
    rows: FloatArray
    scale: FloatArray

    def spared(
        self, patterns: FloatArray, waveforms: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the factors of an artefact, less the protected sources within it."""
        used = self.scale[:, 0] > 0
        seen, wanted = ((self.scale * x)[used] for x in (patterns, self.fields))
        mixtures = np.linalg.lstsq(seen, wanted, rcond=None)[0]
        amounts = self.rows[:, used] @ patterns[used]
        u, shares, vt = svd(amounts @ mixtures)
        gains = np.interp(shares, _FOUND, (0, 1)) / np.maximum(shares, _FOUND[0])
        measured = patterns @ mixtures @ vt.T * gains
        sources = u.T @ amounts @ waveforms
        # Offsets still go, or they would come back only where a source is found.
        sources -= sources.mean(axis=1, keepdims=True)
        return np.c_[patterns, -measured], np.vstack([waveforms, sources])


def protect(
    fields: FloatArray, scale: FloatArray, spatial_step: FloatArray
) -> Protected:
    """Return protected fields, given the matrix that is still to filter them."""
    scale = scale[:, np.newaxis]
    fields = orthonormal(scale * fields) / np.where(scale > 0, scale, 1.0)
    return Protected(
        fields, np.linalg.pinv(spatial_step @ fields) @ spatial_step, scale
    )


@dataclass(frozen=True)
class TemporalStep:
    """One run's tSSS: ``length`` is in samples, and ``at_rest`` for a still head.

    ``restrict`` turns a split into one for a run that lacks some of the channels.
    """

    options: TimeOptions
    length: int
    decoupler: FloatArray | None
    at_rest: SubspaceSplit
    protected: Protected | None = None
    restrict: Callable[[SubspaceSplit], SubspaceSplit] | None = None
    shortest: float = np.inf

    def windows(self, segment: Span) -> Windows:
        """Divide a stretch. One under ``length`` is one window, if not too short."""
        if self.shortest <= (count := segment[1] - segment[0]) < self.length:
            return Windows(segment, count, 0)
        return Windows(segment, self.length, self.overlap)

    def for_run(self, split: SubspaceSplit) -> SubspaceSplit:
        """Return a split for the channels that are read."""
        return split if self.restrict is None else self.restrict(split)

    @cached_property
    def split(self) -> SubspaceSplit:
        """The coordinates for a head at rest."""
        return self.for_run(self.at_rest)

    @cached_property
    def external(self) -> ExternalFields:
        """The fields that tSSS is blind to."""
        return ExternalFields(self.split)

    @property
    def overlap(self) -> int:
        """The samples that neighbouring windows share."""
        return self.length // 2 if self.options.st_overlap else 0


def _check_window(raw: BaseRaw, options: TimeOptions, duration: float) -> None:
    sfreq = raw.info["sfreq"]
    if duration * sfreq < 1.5:
        raise ValueError(
            f"{arg('st_duration')} is in seconds, and {duration} is too short."
        )
    n_channels = len(meg_picks(raw.info))
    longest = np.diff(find_segments(raw, options.skipped)).max(initial=0)
    if (length := min(duration * sfreq, longest)) * n_channels > _MAX_WINDOW_VALUES:
        raise ValueError(
            f"{arg('st_duration')} is too long: a tSSS window of {length / sfreq:.0f} "
            f"s takes too much memory. The limit for {n_channels} channels at "
            f"{sfreq:g} Hz is {_MAX_WINDOW_VALUES // (n_channels * sfreq):.0f} s, and "
            "10 s is usual."
        )


def check_input(
    inst: Data | mne.Info, options: TimeOptions, follows_head: bool
) -> None:
    """Refuse what cannot be filtered in this way."""
    info = inst if isinstance(inst, mne.Info) else inst.info
    check_unprocessed(info, not options.st_only, options.st_duration is not None)
    steps = {"st_duration": options.st_duration is not None, "head_pos": follows_head}
    for name, is_asked in steps.items():
        if is_asked and not isinstance(inst, BaseRaw):
            raise ValueError(
                f"{arg(name)} needs a continuous recording. Filter the Raw before "
                "making epochs, or leave it out."
            )
    if options.st_duration is not None:
        _check_window(inst, options, options.st_duration)
    if not options.st_fixed:
        warn(
            f"{arg('st_fixed', False)} is untested against MaxFilter. Compare the "
            "result with that of the default."
        )


def window_lengths(
    recording: Recording, duration: float, matches_mne: bool, is_on_trial: bool
) -> tuple[int, float]:
    """Return the samples in a tSSS window, and the fewest that a stretch needs."""
    sfreq, lengths = recording.sfreq, np.diff(recording.segments).ravel()
    length = round(min(duration * sfreq, lengths.max() + 1))
    if length > lengths.max():
        length = int(lengths.max())
        warn(
            f"The longest unbroken stretch is shorter than {arg('st_duration')}, so "
            f"tSSS uses windows of {length / sfreq:.3g} s."
        )
    n_good, share = len(recording.picks), min(1, 2 * recording.info["lowpass"] / sfreq)
    if length < (least := _SAMPLES_PER_CHANNEL * n_good / share):
        message = (
            f"A tSSS window holds about {length * share:.0f} independent samples for "
            f"{n_good} channels, so waveforms match by chance and brain signal is "
            f"removed. It needs {np.ceil(10 * least / sfreq) / 10:g} s of unbroken "
            f"data: lengthen {arg('st_duration')}, or low-pass filter afterwards."
        )
        if not (matches_mne or is_on_trial):
            raise ValueError(message)
        warn(message)
    log(f"tSSS with windows of {length / sfreq:.3g} s")
    return length, length if matches_mne else min(least, length)
