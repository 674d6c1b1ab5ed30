"""The fitted filter as an object."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import mne
import numpy as np

from .._utils.arguments import check_choice, check_number, check_type
from .._utils.channels import find_names, names_where
from .._utils.html import html_table
from .._utils.log import millimetres
from .._utils.threads import call_context
from .._utils.types import (
    DATA_TYPES,
    Data,
    FloatArray,
    HeadPositions,
    Inst,
    PathLike,
    Verbose,
)
from ..data.bands import FilterBank
from ..data.spans import as_rows
from ..spatial.model import SpatialFilter, channel_noise_gains
from ..steps.searching import BriefArtefacts
from ..wearable.capture import MotionCapture
from .applying import apply_to_data, moments_of, rerun
from .editing import Picks, edit_filter
from .file import read_filter, write_filter
from .findings import Findings
from .fitted import FittedFilter
from .linear import apply_to_covariance, apply_to_forward
from .matching import filter_for_part
from .online import OnlineFilter

Filterable = TypeVar("Filterable")

_PARTS = ("internal", "external", "residual")


class MaxwellOperator:
    """A fitted Maxwell filter: a low-rank matrix, and its steps over time.

    Get one from :func:`fit_maxwell_operator`, :func:`read_maxwell_operator`, or
    :func:`maxwell_filter_extended` with ``return_operator=True``. It never changes.

    Notes
    -----
    Recordings get the matrix and the :attr:`steps`. Arrays, covariances and forward
    models get the matrix: the steps remove waveforms, and leave field patterns as they
    are. With movement compensation, that is the matrix which takes a head at the
    recording's ``info["dev_head_t"]`` to the destination.
    """

    def __init__(self, _fitted: FittedFilter) -> None:
        self._all_bands = _fitted
        # What stands for the filter wherever there is no time: see matrix_band.
        if _fitted.main_band is not None:
            _fitted = _fitted.one_band(_fitted.main_band)
        self._fitted = _fitted
        self._names = _fitted.names
        self._good = as_rows(np.flatnonzero(_fitted.good))
        self._internal = [band.spatial_filter for band in _fitted.bands]

    @property
    def method(self) -> str:
        """The preset that it was fitted with."""
        return self._fitted.header.method

    @property
    def fit_id(self) -> str:
        """What identifies its fit: :func:`get_fit_id` reads it from filtered data."""
        return self._all_bands.fit_id

    @property
    def steps(self) -> list[str]:
        """The names of what it does over time, such as ``"tSSS"``."""
        return [step.name for step in self._fitted.steps]

    @property
    def rank(self) -> int:
        """The rank of the MEG channels after filtering."""
        return self._fitted.rank

    @property
    def origins(self) -> FloatArray:
        """The expansion origins in metres, shape (n_origins, 3).

        They are in the frame named by ``parameters["coord_frame"]``.
        """
        return self._fitted.origins.copy()

    @property
    def condition_number(self) -> float:
        """The condition number of the basis, with its columns at unit length."""
        return self._fitted.condition_number

    @property
    def noise_gain(self) -> float:
        """The rms of the output, for white noise of unit rms on every good channel.

        Magnetometers count as scaled by ``mag_scale``.
        """
        fitted = self._fitted
        powers = [
            channel_noise_gains(p, fitted.scale, fitted.good).mean()
            for p in self._internal
        ]
        widths = np.diff([0, *fitted.edges, fitted.sfreq / 2])
        return float(np.sqrt(np.average(powers, weights=widths)))

    @property
    def ch_names(self) -> list[str]:
        """The channels that it writes, in the order of :attr:`matrix`."""
        return list(self._names)

    @property
    def bads(self) -> list[str]:
        """The channels that it reconstructs and never reads."""
        return names_where(self._names, ~self._fitted.good)

    @property
    def band_edges(self) -> list[float]:
        """The frequencies between its bands; empty if one matrix serves for all."""
        return list(self._fitted.edges)

    @property
    def matrix_band(self) -> tuple[float, float]:
        """The frequencies between which :attr:`matrix` is the filter, in Hz.

        That is all of them, unless ``"auto"`` has given strong drifts or head-position
        coils a filter of their own. Raw, Epochs and Evoked then get every filter;
        arrays, covariances and forward models get the one of this band.
        """
        if (main := self._all_bands.main_band) is None:
            return 0.0, math.inf
        limits = [0.0, *self._all_bands.edges, math.inf]
        return limits[main], limits[main + 1]

    @property
    def matrix(self) -> FloatArray:
        """The filter in SI units, shape (n_channels, n_channels)."""
        self._check_one_band("a single matrix")
        matrix = np.zeros((len(self._names),) * 2)
        matrix[:, self._good] = self._internal[0].recon @ self._internal[0].unmix
        return matrix

    @property
    def offset(self) -> FloatArray:
        """The constant that Foster's inverse adds to each channel; otherwise zeros."""
        return self._internal[0](np.zeros((self._fitted.good.sum(), 1)))[:, 0]

    @property
    def findings(self) -> Findings | None:
        """What ``method="auto"`` found; None for other methods."""
        self._check_one_band("one set of findings")
        return self._fitted.recorded_findings()

    @property
    def episodes(self) -> FloatArray:
        """The brief artefacts that ``"auto"`` found in its recording, shape (n, 3).

        The columns are the start and the end, in seconds from the first sample, and the
        rms field that was subtracted from the filtered data, in T. That is NaN after a
        fit alone.
        """
        step = self._fitted.step(BriefArtefacts)
        return np.zeros((0, 3)) if step is None else step.table.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments that it was fitted with. Large ones appear by their type.

        Files appear by their names, without their folders.
        """
        return copy.deepcopy(self._fitted.record.parameters)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that it was fitted with."""
        return dict(self._fitted.record.versions)

    def _check_one_band(self, needed: str) -> None:
        if self._fitted.edges:
            raise ValueError(
                f"This operator has a filter for each frequency band, not {needed}. "
                "Choose the band of your analysis with op.at_frequency(frequency)."
            )

    def at_frequency(self, frequency: float) -> "MaxwellOperator":
        """Return the filter of the band that holds a frequency.

        Parameters
        ----------
        frequency : float
            In Hz.

        Returns
        -------
        operator : MaxwellOperator
            One matrix, for the covariances and forward models of that band.
        """
        check_number("frequency", frequency, 0)
        if not (edges := self._all_bands.edges):
            return self
        index = int(np.searchsorted(edges, frequency, "right"))
        limits = [0, *edges, self._fitted.sfreq / 2][index : index + 2]
        sentence = "The matrix for {:g} to {:g} Hz was used throughout.".format(*limits)
        fitted = self._all_bands.one_band(index)
        return MaxwellOperator(fitted.changed(f"at_frequency({frequency:g})", sentence))

    def without(self, *steps: str) -> "MaxwellOperator":
        """Return the operator without some of its steps.

        Parameters
        ----------
        *steps : str
            Names from :attr:`steps`. ``op.without(*op.steps)`` is the matrix alone.

        Returns
        -------
        operator : MaxwellOperator
            A new one. Its file and its methods paragraph tell of the change.
        """
        fitted = self._all_bands
        for name in steps:
            check_choice("step", name, self.steps)
            fitted = fitted.without(name)
        return MaxwellOperator(fitted)

    def edit(self, *, restore: Picks = (), remove: Picks = ()) -> "MaxwellOperator":
        """Overrule ``method="auto"`` on some components, without a new fit.

        Parameters
        ----------
        restore : int | str | list
            Indices into ``op.findings.components``, or a name such as ``"eyes"`` for
            all components of that kind. These pass at unit gain, through tSSS too,
            and each raises the rank by one. ``"sensor"`` also stops the repair of
            faults.
        remove : int | str | list
            These are removed entirely, and each lowers the rank by one. As with ICA,
            brain fields that resemble one lose that part: apply the new operator to
            the forward model too.

        Returns
        -------
        operator : MaxwellOperator
            A new one, with the same numbering. Its file and its methods paragraph
            tell of the changes.

        See Also
        --------
        apply
        mne_mssss.viz.plot_components
        """
        return MaxwellOperator(edit_filter(self._all_bands, restore, remove))

    def rerun(
        self, raw: Inst, *, preload: bool = True, verbose: Verbose = None
    ) -> Inst:
        """Do as :meth:`apply`, but refuse any recording other than its own.

        Parameters
        ----------
        raw : Raw | Epochs | Evoked
            The unfiltered recording, or a part of it. It is known by its samples, and
            is not modified.
        preload : bool
            If False, a Raw is filtered on demand.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        clean : Raw | Epochs | Evoked
            The filtered data.
        """
        check_type(raw, DATA_TYPES, "Raw, Epochs or Evoked")
        with call_context(verbose):
            return rerun(self._all_bands, raw, preload)

    def online(self, channels: mne.Info | Sequence[str] | None = None) -> OnlineFilter:
        """Return a causal filter with state, for a live stream.

        Parameters
        ----------
        channels : Info | list of str | None
            The stream's channels, in its order. Those that are absent, or bad in an
            Info, are predicted from the others, and an Info's sensors are matched as by
            :meth:`apply`. None takes them as in the fit.

        Returns
        -------
        live : OnlineFilter
            With any method it survives missing values and dead sensors. With ``"auto"``
            it also repairs glitches, and removes drifts and brief artefacts. An
            operator with tSSS, movement compensation or a motion capture is refused.
        """
        self._check_one_band("one for a stream")
        with call_context():
            return OnlineFilter(self._all_bands, channels)

    def apply(
        self,
        inst: Filterable,
        *,
        head_pos: HeadPositions | None = None,
        motion: MotionCapture | None = None,
        part: str = "internal",
        preload: bool = True,
        verbose: Verbose = None,
    ) -> Filterable:
        """Filter data, a covariance or a forward model.

        On its own recording this gives what the call gave. Another Raw gets every step
        too, with the movement that you pass for it. Epochs that need a step which
        cannot be done on them are dropped, or the call is refused.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Covariance | Forward | array
            It is not modified. Channels are matched by name, and those that are
            not MEG are left alone. An array has shape (..., n_channels, n_times),
            with a row for each of :attr:`ch_names`, or for each channel of the
            recording that the operator was fitted to.
        head_pos : array, shape (n_positions, 10) | path-like | ``"chpi"`` | None
            For a Raw: its head positions, from which it is taken to the operator's.
        motion : MotionCapture | None
            For a Raw of worn sensors: its motion capture.
        part : ``"internal"`` | ``"external"`` | ``"residual"``
            What to return. The residual is what neither basis explains, and all else
            that the filter removes is external. So for data and arrays, the three sum
            to the input on the good channels.
        preload : bool
            If False, a Raw is filtered on demand.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        out : Raw | Epochs | Evoked | Covariance | Forward | array
            The same type as ``inst``.

        Notes
        -----
        Foster's constant :attr:`offset` is left out for covariances and forward
        models, and for data that have since been baseline-corrected or high-pass
        filtered. A forward model may be for the head as recorded, or at the
        destination.
        """
        if part != "internal":
            check_choice("part", part, _PARTS)
        is_still = head_pos is None and motion is None
        if not (is_still or isinstance(inst, DATA_TYPES)):
            raise ValueError("head_pos and motion are for a Raw. Leave them out.")
        if isinstance(inst, np.ndarray):
            return cast(Filterable, self._apply_to_array(inst, part))
        with call_context(verbose):
            if isinstance(inst, DATA_TYPES):
                movement = {"head_pos": head_pos, "motion": motion}
                return apply_to_data(self._all_bands, inst, part, preload, **movement)
            if isinstance(inst, mne.Covariance):
                self._check_one_band("one for a covariance")
                return apply_to_covariance(self._fitted, inst, part)
            if isinstance(inst, mne.Forward):
                self._check_one_band("one for a forward model")
                return apply_to_forward(self._fitted, inst, part)
        raise TypeError(
            "Pass Raw, Epochs, Evoked, Covariance, Forward or an array, not "
            f"{type(inst).__name__}."
        )

    def _spatial_filters(self, part: str) -> list[SpatialFilter]:
        if part == "internal":
            return self._internal
        return [filter_for_part(self._fitted, x, part) for x in self._fitted.bands]

    def _good_rows(self, data: FloatArray) -> FloatArray:
        if data.ndim < 2 or data.shape[-2] != len(self._names):
            raise ValueError(
                f"The array has shape {data.shape}. It needs a row for each of the "
                f"operator's {len(self._names)} ch_names: (..., n_channels, n_times)."
            )
        if data.dtype.kind not in "fciu" or np.ma.is_masked(data):
            raise TypeError(
                "The array must hold a number for every sample, in T or T/m. This one "
                f"has {'masked values' if np.ma.is_masked(data) else data.dtype}."
            )
        good = data[..., self._good, :]
        if not math.isfinite(abs(good.sum())):
            *_, row, sample = np.argwhere(~np.isfinite(good))[0]
            name = names_where(self._names, self._fitted.good)[row]
            raise ValueError(
                f"Channel {name} has a non-finite value at sample {sample}. Fit the "
                "operator with it marked bad, or leave the sample out."
            )
        return good

    def _apply_to_array(self, data: FloatArray, part: str) -> FloatArray:
        fitted = self._fitted
        if data.ndim == 1:
            return self._apply_to_array(data[:, np.newaxis], part)[:, 0]
        if data.shape[-2:-1] == (len(fitted.all_names),) != (len(self._names),):
            rows = find_names(self._names, fitted.all_names)
            filtered = self._apply_to_array(data[..., rows, :], part)
            out = data.astype(filtered.dtype)
            out[..., rows, :] = filtered
            return out
        out = self._filter_array(good := self._good_rows(data), part)
        if part == "external":
            others = (self._filter_array(good, x) for x in ("internal", "residual"))
            out[..., self._good, :] = good - np.add(*others)[..., self._good, :]
        return out

    def _filter_array(self, good: FloatArray, part: str) -> FloatArray:
        fitted, spatial_filters = self._fitted, self._spatial_filters(part)
        if not fitted.edges:
            return spatial_filters[0](good)
        span, rows_of = (0, good.shape[-1]), good.reshape(-1, good.shape[-1])
        bank = FilterBank(fitted.edges, fitted.sfreq)
        bands = bank.split(lambda *_: rows_of, span, *span)
        pairs = zip(spatial_filters, bands, strict=True)
        return np.sum([project(x.reshape(good.shape)) for project, x in pairs], axis=0)

    def get_moments(
        self, inst: Data | FloatArray, *, part: str = "internal"
    ) -> FloatArray:
        """Return the multipole moments of data.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | array
            As for :meth:`apply`, but an array has a row for each of :attr:`ch_names`.
        part : ``"internal"`` | ``"external"``
            Which moments.

        Returns
        -------
        moments : array, shape ([n_epochs, ]n_patterns, n_times)
            The weights of the columns of :meth:`get_patterns`. For the spherical
            basis they are in MNE's order and units, without those that
            regularisation dropped.
        """
        check_choice("part", part, _PARTS[:2])
        self._check_one_band("one set of moments")
        if isinstance(inst, np.ndarray):
            return self._spatial_filters(part)[0].moments(self._good_rows(inst))
        if not isinstance(inst, DATA_TYPES):
            raise TypeError("Moments are of Raw, Epochs, Evoked or an array.")
        with call_context():
            return moments_of(self._fitted, inst, part)

    def get_patterns(self, *, part: str = "internal") -> FloatArray:
        """Return the basis, as the sensors see it with the head as recorded.

        Parameters
        ----------
        part : ``"internal"`` | ``"external"``
            Which patterns.

        Returns
        -------
        patterns : array, shape (n_channels, n_patterns)
            In SI units, with a row for each of :attr:`ch_names`.
        """
        check_choice("part", part, _PARTS[:2])
        self._check_one_band("one basis")
        band = self._fitted.bands[0]
        parts = np.split(band.patterns, [band.recon.shape[1]], axis=1)
        return parts[_PARTS.index(part)].copy()

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the operator to one HDF5 file, all or nothing.

        Parameters
        ----------
        fname : path-like
            By convention it ends in ``-maxwell.h5``.
        overwrite : bool
            Whether an earlier operator may be replaced. One that has been edited is
            replaced only by another that has.
        """
        write_filter(fname, self._all_bands, overwrite)

    def _facts(self) -> dict[str, str]:
        origins = ", ".join(map(millimetres, self.origins))
        facts = {
            "method": self.method,
            "channels": f"{len(self._names)} ({len(self.bads)} reconstructed)",
            "rank": str(self.rank),
            "origins": origins,
            "condition number": f"{self.condition_number:.4g}",
            "noise gain": f"{self.noise_gain:.2f}",
        }
        if self.steps:
            facts["steps"] = ", ".join(self.steps)
        if self.band_edges:
            facts["band edges"] = ", ".join(f"{x:g}" for x in self.band_edges) + " Hz"
        return facts

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}: {value}" for name, value in self._facts().items())
        return f"<MaxwellOperator | {facts}>"

    def _repr_html_(self) -> str:
        return html_table(self._facts().items(), "MaxwellOperator")


def read_maxwell_operator(fname: PathLike) -> MaxwellOperator:
    """Read an operator that :meth:`MaxwellOperator.save` wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    operator : MaxwellOperator
        It gives the same output as the one saved.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> ms.fit_maxwell_operator(info, verbose=False).save("sub-01-maxwell.h5")
    >>> ms.read_maxwell_operator("sub-01-maxwell.h5").method
    'sss'
    """
    return MaxwellOperator(read_filter(fname))


def fitted_of(op: MaxwellOperator, all_bands: bool = False) -> FittedFilter:
    """Return what an operator holds: in the main band, or in all bands."""
    if not isinstance(op, MaxwellOperator):
        raise TypeError(
            f"Expected a MaxwellOperator, not {type(op).__name__}. Get one with "
            "return_operator=True."
        )
    return op._all_bands if all_bands else op._fitted
