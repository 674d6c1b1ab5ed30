"""Measuring a fitted filter on a sample, with and without test sources."""

import pickle
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.linalg import eigh_descending, svd
from .._utils.log import capture_warnings
from .._utils.types import BoolArray, Data, FloatArray
from ..fit.diagnostics import dipole_contrasts, typical_share
from ..fit.measurements import Run
from ..fit.options import resolve_options
from ..fit.run import apply_fit, fit_run
from ..fit.stored_geometry import geometry_of, stored_anatomy
from ..forward.dipoles import by_source, dipole_spans, scan_dipoles
from ..forward.poses import recorded_pose, rigid
from ..operator.applying import as_matched, run_filter
from ..operator.fitted import FittedFilter
from ..operator.maxwell_operator import fitted_of
from .cortex import cortical_losses
from .probes import UNSAMPLED, AddedSources, take_sample

# With fewer samples for each channel, the inverse of a covariance is mostly chance.
_SAMPLES_PER_CHANNEL = 2
# Directions weaker than this are the rounding errors of data that lack them.
_RANK_TOLERANCE = 1e-6
# A component is dominant if it outweighs all but this many together.
_N_LEADING = 6
# A sphere misses a real head's fields by up to this share of their power.
_N_DIPOLES, _MISFIT = 3, 0.25
_LARGEST_MOMENT = 3e-6  # A m
# A region or band with less of the test signal than this is out of the array's sight.
_VISIBLE_SHARE = 0.05


class Observed(NamedTuple):
    """Data, and the fields that are to be told from them.

    Attributes
    ----------
    samples : array, shape (n_channels, n_samples)
        Of zero mean.
    contrasts : array, shape (n_channels, n_contrasts)
    """

    samples: FloatArray
    contrasts: FloatArray

    def _whitened(self) -> tuple[FloatArray, FloatArray]:
        """Return both in coordinates where the samples' rows are orthonormal."""
        u, sizes, vt = svd(self.samples)
        own = sizes > _RANK_TOLERANCE * sizes[0]
        return vt[own], (u[:, own] / sizes[own]).T @ self.contrasts

    def information(self) -> FloatArray:
        """Return d′² = gᵀ C⁻¹ g for each contrast g, summed over the samples."""
        samples, contrasts = self._whitened()
        rank, count = samples.shape
        # The inverse of a scatter matrix has the mean C⁻¹ / (count − rank − 1).
        return count * (count - rank - 1) * np.sum(contrasts**2, axis=0)

    def through(self, output: FloatArray) -> "Observed":
        """Return a filter's output, and what the filter makes of the contrasts.

        That is read from the matrix which best predicts the output from the samples,
        so it holds for tSSS too, whose operator tells of the spatial step alone.
        """
        samples, contrasts = self._whitened()
        return Observed(output, output @ samples.T @ contrasts)


def share_left(bands: Iterable[tuple[Observed, Observed]]) -> float:
    """Return the information after over that before, or NaN if samples are too few."""
    totals = [
        (before.information(), after.information())
        for before, after in bands
        if before.samples.shape[1] > _SAMPLES_PER_CHANNEL * len(before.samples)
    ]
    if not totals:
        return np.nan
    whole, kept = np.sum(totals, axis=0)
    return float(typical_share(kept, whole)) if whole.any() else np.nan


def _is_cortical(pattern: FloatArray, leads: FloatArray) -> bool:
    """Tell whether a few dipoles explain a pattern at its rms size."""
    strongest = np.quantile(np.sum(leads**2, axis=0), 0.9)
    if pattern @ pattern > _LARGEST_MOMENT**2 * strongest:
        return False
    spans = dipole_spans(by_source(leads))
    chosen, left = np.zeros((len(leads), 0)), pattern
    for _ in range(_N_DIPOLES):
        chosen = np.c_[chosen, spans[scan_dipoles(spans, left).argmax()].T]
        left = pattern - chosen @ np.linalg.lstsq(chosen, pattern, rcond=None)[0]
    return bool(left @ left < _MISFIT * (pattern @ pattern))


@dataclass(frozen=True)
class BrainEstimate:
    """The brain signal of a sample, as the learned filter of least error gives it.

    That may be the filter under test, so :meth:`plausible` checks it by dipole fits.

    Attributes
    ----------
    signal : array, shape (n_channels, n_cosines)
    noise : float
        The energy of the sensor noise within it.
    """

    signal: FloatArray
    noise: float

    def plausible(self, leads: FloatArray, n_times: float) -> "BrainEstimate":
        """Return it without the dominant components that no brain would make."""
        powers, patterns = eigh_descending(self.signal @ self.signal.T / n_times)
        signal = self.signal
        for power, pattern in zip(powers[:_N_LEADING], patterns.T, strict=False):
            is_dominant = power > 2 * powers[_N_LEADING:].sum() > 0
            if is_dominant and not _is_cortical(np.sqrt(power) * pattern, leads):
                signal = signal - np.outer(pattern, pattern @ signal)
        return BrainEstimate(signal, self.noise)

    def compared(self, output: FloatArray) -> tuple[float, float]:
        """Return the share of it that an output keeps, and the rest's relative rms."""
        if not (energy := np.sum(self.signal**2)):
            return np.nan, np.nan
        gain = np.clip(np.sum(output * self.signal) / energy, 0, 1)
        rest = np.sum((output - gain * self.signal) ** 2) + gain**2 * self.noise
        return float(gain), float(np.sqrt(rest / energy))


class Measured(NamedTuple):
    """What a trial shows.

    Attributes
    ----------
    figures : dict
        The fields of a Verdict, but for its reasons.
    visible : dict of float
        The share that is kept of the regions and bands that the array sees well.
    spatial : float
        What the spatial step alone would keep.
    own : float
        The share that is kept of the recording's own brain signal.
    """

    figures: dict[str, Any]
    visible: dict[str, float]
    spatial: float
    own: float


def on_sample(fitted: FittedFilter) -> FittedFilter:
    """Return the filter that passes over what lies outside a sample."""
    steps = [x.for_part(None) or x for x in fitted.steps]
    return replace(fitted, skipped=[*fitted.skipped, UNSAMPLED], steps=steps)


class Trial:
    """A sample of one recording with test sources, for filters of one setting.

    All that it knows of the setting is what a saved operator holds.
    """

    def __init__(self, inst: Data, fitted: FittedFilter) -> None:
        self._fitted, self._path = fitted, fitted.trajectory
        self._sample = take_sample(inst, fitted.skipped, fitted.st_duration)
        pose = rigid(recorded_pose(inst.info))
        if self._path is not None:
            pose = self._path.mean_pose(0, inst.n_times)
        sensors = (geometry := geometry_of(fitted, inst.info, pose)).sensors
        if fitted.decoupler is not None:
            rows = find_names(sensors.names, fitted.names)
            sensors = replace(sensors, decoupler=fitted.decoupler[rows][:, rows])
        self._geometry = replace(geometry, sensors=sensors)
        self._added = AddedSources(self._sample, self._geometry, self._path)
        self._scale, self._is_meg = sensors.scale[:, np.newaxis], ~sensors.is_reference
        bads = names_where(fitted.names, ~fitted.good)
        self._unmodified = self._sample.data(bads)
        self._with_sources = self._sample.data(bads, self._added)

    @staticmethod
    def setting(fitted: FittedFilter) -> bytes:
        """Return what is equal for filters of a recording that can share a trial."""
        parts = (
            fitted.good,
            fitted.decoupler,
            fitted.header.destination,
            fitted.trajectory,
        )
        given = (
            fitted.skipped,
            fitted.st_duration,
            fitted.user_patterns,
            fitted.keep,
            fitted.ignore_ref,
        )
        return pickle.dumps((parts, given, fitted.geometry.get("vertices")))

    def _cosines(self, inst: Data) -> FloatArray:
        added = self._added
        return self._sample.coefficients(inst, added.rows, added.counts) * self._scale

    def _filtered(self, inst: Data, fitted: FittedFilter) -> FloatArray:
        """Return the scaled cosine coefficients of the output."""
        preload = not isinstance(inst, BaseRaw)
        clean = run_filter(*as_matched(on_sample(fitted), inst), preload)[0]
        return self._cosines(clean)[self._is_meg]

    def _spatial_step(
        self, fitted: FittedFilter, band: int, fields: FloatArray
    ) -> FloatArray:
        """Return what one band's matrix makes of scaled fields."""
        names = self._geometry.sensors.names
        recon, unmix, _ = fitted.bands[band].spatial_filter
        read = find_names(names_where(fitted.names, fitted.good), names)
        moments = unmix @ (fields / self._scale)[read]
        output = recon[find_names(names, fitted.names)] @ moments
        return (self._scale * output)[self._is_meg]

    @cached_property
    def _brain(self) -> BrainEstimate | None:
        """The recording's own brain signal, as well as it can be estimated."""
        fitted, unmodified, geometry = self._fitted, self._unmodified, self._geometry
        arguments = {"method": "auto", "shrinkage": 1, "keep": fitted.keep}
        arguments |= vars(stored_anatomy(fitted)) | {"ignore_ref": fitted.ignore_ref}
        arguments["skip_by_annotation"] = on_sample(fitted).skipped
        if fitted.header.destination is not None:
            arguments["destination"] = mne.Transform(
                "meg", "head", geometry.destination
            )
        if fitted.user_patterns is not None:
            rows = find_names(unmodified.ch_names, fitted.names)
            arguments["ext_patterns"] = (
                fitted.user_patterns[rows] * (rows >= 0)[:, None]
            )
        run = Run(unmodified, self._path, self._path and "as in the filter")
        try:
            fit = fit_run(run, resolve_options(arguments))
            clean, op = apply_fit(fit, run, preload=not isinstance(unmodified, BaseRaw))
        except ValueError:  # too few channels, or data without any noise
            return None
        own, is_judged = fitted_of(op), self._added.is_judged
        noise = own.scale[:, None] * op.matrix * np.nan_to_num(own.findings[0].noise)
        leads = geometry.head_sources.basis(geometry.destination_coils)
        return BrainEstimate(
            self._cosines(clean)[self._is_meg][:, is_judged],
            np.sum(noise[own.is_meg] ** 2) * is_judged.sum(),
        ).plausible(leads[self._is_meg], self._sample.seconds * geometry.info["sfreq"])

    @cached_property
    def _unfiltered(self) -> Observed:
        """The sample, and the differences between neighbouring sources in it."""
        fields = dipole_contrasts(self._geometry.head, self._geometry.coils).neighbours
        recorded = self._scale * self._added.with_cross_talk(fields)
        return Observed(self._cosines(self._unmodified), recorded)

    def _detail(self, fitted: FittedFilter, output: FloatArray) -> float:
        """Return the share of information that is left."""
        good = (
            find_names(self._geometry.sensors.names, self._unmodified.info["bads"]) < 0
        )
        samples, fields = self._unfiltered
        owners = np.searchsorted(fitted.edges, self._added.freqs)
        if fitted.main_band is not None:
            owners[:] = fitted.main_band
        pairs = []
        for band in np.unique(owners[self._added.is_judged]):
            at = self._added.is_judged & (owners == band)
            before = Observed(samples[good][:, at], fields[good])
            if self._path is None:
                after = before.through(output[:, at])
            else:  # no one matrix predicts the output for a moving head
                moved = self._spatial_step(fitted, band, fields)
                after = Observed(output[:, at], moved)
            pairs.append((before, after))
        # Undoing movement can do better than any fixed use of the unfiltered data.
        return float(np.minimum(share_left(pairs), 1))

    def cortical_losses(self, fitted: FittedFilter) -> list[str]:
        """Return a message for each removed component that may be brain activity."""
        if not fitted.findings:
            return []
        sensors = self._geometry.sensors
        rows = find_names(sensors.names, fitted.names)
        good = sensors.good & (rows >= 0) & fitted.good[rows]
        geometry = replace(self._geometry, sensors=replace(sensors, good=good))
        bands = []
        for band in fitted.findings:
            components = [replace(x, pattern=x.pattern[rows]) for x in band.components]
            bands.append(replace(band, noise=band.noise[rows], components=components))
        edges = fitted.edges if fitted.main_band is None else []
        return list(cortical_losses(geometry, bands, edges))

    def measure(self, fitted: FittedFilter) -> Measured:
        """Run a filter with the test sources and without them."""
        added, is_judged = self._added, self._added.is_judged
        with capture_warnings() as warnings:
            output = self._filtered(self._unmodified, fitted)
        returned = self._filtered(self._with_sources, fitted) - output
        ideal = added.fields(self._geometry.destination_coils)[self._is_meg]
        along = (ideal.T @ returned)[added.owners, np.arange(len(added.owners))]
        along *= added.amplitudes
        power = np.sum(ideal**2, axis=0)[added.owners] * added.amplitudes**2

        def share(at: BoolArray) -> float:
            return float(along[at].sum() / power[at].sum())

        groups, least = added.groups(), _VISIBLE_SHARE * power.sum()
        table = {
            title: {name: share(at) for name, at in rows.items() if power[at].any()}
            for title, rows in groups.items()
        }
        rows = (groups["region"] | groups["frequency"]).items()
        seen = {name: at for name, at in rows if power[at & is_judged].sum() > least}
        visible = {name: share(at) for name, at in seen.items()}
        still = added.fields(self._geometry.coils)
        still = self._spatial_step(fitted, fitted.main_band or 0, still)
        own, remainder = np.nan, np.nan
        if self._brain is not None:
            own, remainder = self._brain.compared(output[:, is_judged])
        figures = {
            "kept": share(is_judged),
            "remainder": remainder,
            "table": table,
            "warnings": list(fitted.warned(warnings).record.warnings),
            "duration": self._sample.seconds,
            "detail": self._detail(fitted, output),
        }
        return Measured(figures, visible, np.sum(still * ideal) / np.sum(ideal**2), own)
