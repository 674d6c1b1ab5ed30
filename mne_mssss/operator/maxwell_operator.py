"""The fitted filter as an object."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import mne
import numpy as np

from .._utils.arguments import check_choice, check_number, check_type
from .._utils.channels import find_names, names_where
from .._utils.html import html_table
from .._utils.log import millimetres, warn
from .._utils.threads import call_context
from .._utils.types import DATA_TYPES, Data, FloatArray, Inst, PathLike, Verbose
from ..data.bands import FilterBank
from ..data.spans import as_rows
from ..spatial.model import SpatialFilter, channel_noise_gains
from .applying import (
    apply_to_covariance,
    apply_to_data,
    apply_to_forward,
    moments_of,
    rerun,
)
from .editing import Picks, edit_filter
from .file import read_filter, write_filter
from .findings import Findings
from .fitted import FittedFilter, one_band
from .matching import filter_for_part
from .online import OnlineFilter, online_filter

Filterable = TypeVar("Filterable")

_PARTS = ("internal", "external", "residual")


class MaxwellOperator:
    """A fitted Maxwell filter: a low-rank matrix that knows its channels.

    Get one from :func:`fit_maxwell_operator`, :func:`read_maxwell_operator`, or
    :func:`maxwell_filter_extended` with ``return_operator=True``. It never changes.

    Notes
    -----
    With tSSS, the operator is the spatial step alone. The temporal step removes
    waveforms and leaves field patterns as they are, so forward models need
    nothing more.

    With movement compensation, it is the filter that takes a head at the
    recording's ``info["dev_head_t"]`` to the destination. The run itself is filtered
    with one such matrix for each head position. :meth:`rerun` includes both steps.
    """

    def __init__(self, _fitted: FittedFilter) -> None:
        self._all_bands = _fitted
        # What stands for the filter wherever there is no time: see matrix_band.
        if _fitted.main_band is not None:
            _fitted = one_band(_fitted, _fitted.main_band)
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
        table = self._fitted.episodes
        return np.zeros((0, 3)) if table is None else table.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments that it was fitted with. Large ones appear by their type."""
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
        return MaxwellOperator(one_band(self._all_bands, index))

    def edit(self, *, restore: Picks = (), remove: Picks = ()) -> "MaxwellOperator":
        """Overrule ``method="auto"`` on some components, without a new fit.

        Parameters
        ----------
        restore : int | str | list
            Indices into ``op.findings.components``, or a name such as ``"eyes"`` for
            all components of that kind. These pass at unit gain, through tSSS too,
            and each raises the rank by one.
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
        rerun
        mne_mssss.viz.plot_components
        """
        return MaxwellOperator(edit_filter(self._all_bands, restore, remove))

    def rerun(
        self, raw: Inst, *, preload: bool = True, verbose: Verbose = None
    ) -> Inst:
        """Filter the recording again, with the tSSS and movement of the call.

        :meth:`apply` does the spatial step alone. This gives the whole result, as after
        an :meth:`edit`. Without tSSS and movement compensation the two are the same.

        Parameters
        ----------
        raw : Raw | Epochs | Evoked
            The unfiltered recording, which is not modified. With movement compensation
            it must be the one that the operator was fitted to.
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
            Info, are predicted from the others. None takes them as in the fit.

        Returns
        -------
        live : OnlineFilter
            With any method it survives missing values and dead sensors. With ``"auto"``
            it also repairs glitches, and removes drifts and brief artefacts.
        """
        self._check_one_band("one for a stream")
        return online_filter(self._all_bands, channels)

    def apply(
        self,
        inst: Filterable,
        *,
        part: str = "internal",
        preload: bool = True,
        verbose: Verbose = None,
    ) -> Filterable:
        """Filter data, a covariance or a forward model.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Covariance | Forward | array
            It is not modified. Channels are matched by name, and those that are
            not MEG are left alone. An array has shape (..., n_channels, n_times),
            with a row for each of :attr:`ch_names`, or for each channel of the
            recording that the operator was fitted to.
        part : ``"internal"`` | ``"external"`` | ``"residual"``
            What to return. Without calibration and destination, the three sum to
            the input on the good channels.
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
        out: Any
        if isinstance(inst, np.ndarray):
            out = self._apply_to_array(inst, part)
            return out
        with call_context(verbose):
            if isinstance(inst, DATA_TYPES):
                if self._fitted.subtracts_motion:
                    warn(
                        "This operator was fitted to data from which their movement "
                        "was subtracted, which apply does not do. That suits an empty "
                        "room or a still subject; for its own recording, use rerun."
                    )
                return apply_to_data(self._all_bands, inst, part, preload)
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
        good, spatial_filters = self._good_rows(data), self._spatial_filters(part)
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
            Whether an existing file may be replaced.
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
