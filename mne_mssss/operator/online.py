"""A fitted filter that runs live, on one block of a stream after another."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from scipy import sparse

from .._utils.channels import (
    check_unprocessed,
    find_names,
    meg_names,
    names_where,
    projected_patterns,
)
from .._utils.linalg import unit_columns
from .._utils.log import listed, warn
from .._utils.types import FloatArray
from ..data.bands import CausalFilter
from ..data.spans import as_rows
from ..forward.poses import reframed
from ..forward.remapping import find_placement, find_remapping
from ..forward.sensors import check_same_grade
from ..steps.faults import FaultTest
from ..steps.live import LiveSteps
from ..steps.step import LivePlan
from .fitted import FittedFilter
from .live_units import StreamUnits
from .matching import (
    at_pose,
    check_known_channels,
    report_remapping,
    with_fitted_sensors,
)

_MOST_ABSENT = 0.25  # of the channels that are read
# Without measured covariances, fields are taken to have this power over the noise.
_FIELD_POWER = 1e4


def _plain_test(fitted: FittedFilter) -> FaultTest:
    """Return what predicts silent channels, from the basis alone."""
    scale = fitted.scale[fitted.good, np.newaxis]
    fields = unit_columns(scale * fitted.as_recorded(fitted.main.patterns))
    cov = (_FIELD_POWER * fields @ fields.T + np.eye(len(scale))) / (scale * scale.T)
    return FaultTest(cov, fields[:, :0])


class OnlineFilter:
    """A Maxwell filter that cleans a stream as it arrives.

    Get one from :meth:`MaxwellOperator.online`. Each output sample depends only on that
    sample and earlier ones, so the result is the same however the stream is cut into
    blocks. It remembers the stream: use one for each, and from one thread at a time.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 2).raw
    >>> live = ms.fit_maxwell_operator(raw, verbose=False).online(raw.info)
    >>> live.apply(raw.get_data(stop=10)).shape[1]
    10
    """

    def __init__(
        self, _fitted: FittedFilter, _channels: mne.Info | Sequence[str] | None
    ) -> None:
        self._fitted = fitted = _fitted
        self._read = names_where(fitted.names, fitted.good)
        # The top band's filter removes any coils' tones too, without a band split.
        self._filter = fitted.bands[-1].spatial_filter
        self._plan = LivePlan()
        for step in fitted.steps:
            self._plan = step.go_live(self._plan, fitted)
        self._test = self._plan.faults or _plain_test(fitted)
        assert self._test.dipoles.ndim  # its set-up must not delay a block
        self._mixing: sparse.csr_array | None = None
        self._names: list[str] | None = None
        self._powers: FloatArray | None = None
        self._is_described, self._units = False, StreamUnits(self._plan.faults)
        if _channels is not None:
            self._name_channels(_channels)
        self.reset()

    def reset(self) -> None:
        """Forget the stream so far, as before a new run."""
        fitted, sfreq = self._fitted, self._fitted.sfreq
        self._steps, self._low_pass = LiveSteps(self._plan, fitted, self._test), None
        self._repair, self._in_artefact = self._steps.repair, False
        self._units.reset()
        if fitted.main_band:
            # Both filters pass the brain's fields, so their difference delays none.
            self._for_drifts = fitted.bands[0].spatial_filter.unmix - self._filter.unmix
            # A steeper filter would lag, and so add noise just above the edge.
            self._low_pass = CausalFilter(1, fitted.edges[0], "low", sfreq)
        self._is_told, self._has_told_of_gap = np.zeros(len(self._read), bool), False
        self._has_told_of_change = False

    @property
    def delay(self) -> float:
        """How far the brain signal lags behind the input, in seconds: not at all."""
        return 0.0

    @property
    def faulty_channels(self) -> list[str]:
        """The channels that were predicted from the others at the latest sample."""
        return [self._read[index] for index in self._repair.faulty]

    @property
    def in_artefact(self) -> bool:
        """Whether any of the latest block is not to be trusted.

        That is so during a brief artefact, a gap or a zeroing of the sensors, and until
        the output has settled after it.
        """
        return self._in_artefact

    @property
    def n_missing(self) -> int:
        """The samples so far at which most channels reported nothing, or one value.

        The output holds its last value there.
        """
        return self._repair.n_missing

    def _lay_out(self, names: Sequence[str]) -> None:
        fitted, reads = self._fitted, find_names(self._read, names)
        if np.mean(reads < 0) > _MOST_ABSENT:
            raise ValueError(
                f"The stream lacks {np.sum(reads < 0)} of the {len(reads)} channels "
                "that the operator reads: "
                f"{listed(names_where(self._read, reads < 0))}. Give its channels the "
                "names that they had in the fit, and pick none."
            )
        writes = find_names(fitted.names, names)
        self._names, self._reads = list(names), as_rows(np.maximum(reads, 0))
        self._unread, self._mixing = np.flatnonzero(reads < 0), None
        self._writes = as_rows(writes[writes >= 0])
        self._recon, self._powers = self._filter.recon[writes >= 0], None

    def _match_sensors(self, info: mne.Info) -> None:
        """Read a stream as the sensors of the fit would have, or refuse it."""
        fitted, header, what = self._fitted, self._fitted.header, "stream"
        check_unprocessed(info, what=what)
        info = with_fitted_sensors(fitted, info)
        found = find_placement(header.chs, info, f"the {what}", header.is_calibrated)
        remapping = find_remapping(header.chs, found, info["bads"])
        report_remapping(remapping, what)
        if meg_names(info):
            check_same_grade(header.chs, info, what)
        at_pose(replace(fitted, model=None), reframed(info, found.frame), what)
        if projected_patterns(info, self._read).any():
            raise ValueError(
                "Projectors have been applied to the stream. Stream it as recorded."
            )
        self._unread = np.flatnonzero(remapping.lost[fitted.good])
        if remapping.matrix is not None:
            rows = find_names(fitted.names, info["ch_names"])
            picking = np.eye(info["nchan"])[rows] * (rows >= 0)[:, np.newaxis]
            self._mixing = sparse.csr_array(remapping.matrix[fitted.good] @ picking)

    def _name_channels(self, channels: mne.Info | Sequence[str]) -> None:
        fitted = self._fitted
        if not isinstance(channels, mne.Info):
            if isinstance(channels, str) or not all(
                isinstance(x, str) for x in channels
            ):
                raise TypeError(
                    "Pass the stream's Info, or a list of its channels' names."
                )
            self._lay_out(channels)
        else:
            is_timed = fitted.edges or self._plan.faults
            if is_timed and not np.isclose(channels["sfreq"], fitted.sfreq, rtol=0.01):
                raise ValueError(
                    f"The stream has {channels['sfreq']:g} samples a second, and the "
                    f"operator was fitted at {fitted.sfreq:g}. Fit it at the stream's "
                    "rate."
                )
            self._lay_out(channels["ch_names"])
            self._match_sensors(channels)
            check_known_channels(fitted, channels, "stream")
            self._read_units(channels)
            self._is_described = True

    def _read_units(self, info: mne.Info) -> None:
        powers = np.array([[float(ch["unit_mul"])] for ch in info["chs"]])
        self._powers = 10**powers if powers[self._writes].any() else None

    def _guess_channels(self, count: int) -> None:
        for names in (self._fitted.names, self._fitted.all_names):
            if count == len(names):
                return self._lay_out(names)

    def _tell_of_losses(self) -> None:
        repair = self._repair
        if (is_new := repair.was_lost & ~self._is_told).any():
            self._is_told |= is_new
            warn(
                f"{listed(names_where(self._read, is_new))} reported nothing, or one "
                "value. They are predicted from the other channels while that lasts."
            )
        if self._steps.has_adapted and not self._has_told_of_change:
            self._has_told_of_change = True
            warn(
                "The noise or the interference has changed for good, and the filter "
                "has adapted. A new fit would be better still."
            )
        if repair.n_missing and not self._has_told_of_gap:
            self._has_told_of_gap = True
            warn(
                "The stream has a gap: most channels reported nothing, or one value. "
                "The output holds its last value there, and n_missing counts those "
                "samples."
            )

    def apply(self, block: FloatArray) -> FloatArray:
        """Filter the next samples.

        Parameters
        ----------
        block : array, shape (n_channels, n_times)
            Of any length, in SI units times any power of ten that the Info gives as
            ``unit_mul``. It is not modified. Its rows are the
            channels that :meth:`MaxwellOperator.online` was given. If it was given
            none, they are the operator's ``ch_names``, or all those of its recording.

        Returns
        -------
        clean : array, shape (n_channels, n_times)
            In the same units. Channels that are not MEG are left as they are.
        """
        block = np.asarray(block)
        if block.dtype.kind not in "fiu":
            raise TypeError(f"The block must hold real numbers, not {block.dtype}.")
        if block.ndim == 1:
            return self.apply(block[:, np.newaxis])[:, 0]
        if self._names is None and block.ndim == 2:
            self._guess_channels(len(block))
        if self._names is None or block.shape[:-1] != (len(self._names),):
            raise ValueError(
                f"The block has shape {block.shape}. It needs a row for each of "
                f"{len(self._names or self._fitted.names)} channels, and a column for "
                "each sample. For other channels, pass their names to op.online."
            )
        out = np.array(block, float, order="C")
        given = out if self._powers is None else out * self._powers
        data = given[self._reads] if self._mixing is None else self._mixing @ given
        if len(self._unread):
            data = data.copy()
            data[self._unread] = np.nan
        self._units.check(data)
        self._in_artefact &= not out.size
        for at in self._steps.pieces(out.shape[1]):
            clean, is_spoilt = self._steps(data[:, at])
            moments = self._filter.moments(clean)
            if self._low_pass is not None:
                moments += self._low_pass(self._for_drifts @ clean)
            out[self._writes, at] = self._recon @ moments
            self._in_artefact |= is_spoilt
        if self._powers is not None:
            out[self._writes] /= self._powers[self._writes]
        self._tell_of_losses()
        return out

    def callback(
        self, data: FloatArray, timestamps: FloatArray, info: mne.Info
    ) -> tuple[FloatArray, FloatArray]:
        """Filter the next samples of an mne-lsl stream: pass this to ``add_callback``.

        Parameters
        ----------
        data : array, shape (n_times, n_channels)
            In the units that ``info`` states. It is not modified.
        timestamps : array, shape (n_times,)
            They are returned as they are.
        info : Info
            The stream's, which names its channels.

        Returns
        -------
        clean : array, shape (n_times, n_channels)
            Of the same type as ``data``.
        timestamps : array, shape (n_times,)
            Those that were passed.
        """
        if not self._is_described or info["ch_names"] != self._names:
            self._name_channels(info)
        if data.dtype.kind != "f":
            raise TypeError(
                f"The stream holds {data.dtype}, which cannot be a field in T. Stream "
                "floating-point numbers."
            )
        return self.apply(data.T).T.astype(data.dtype), timestamps

    def __repr__(self) -> str:
        return (
            f"<OnlineFilter | method: {self._fitted.header.method}, "
            f"{len(self._fitted.names)} channels at {self._fitted.sfreq:g} Hz, no "
            "delay>"
        )
