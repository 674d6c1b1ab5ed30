"""Running a fitted filter on a sample, with and without test sources."""

import pickle
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.log import noting_warnings
from .._utils.types import BoolArray, Data, FloatArray
from ..fields.dipoles import current_dipole_basis
from ..fitting.runs import Runs
from ..geometry.poses import recorded_pose, rigid
from ..operator.fitted import FittedFilter
from ..operator.maxwell_operator import fitted_of
from ..operator.on_data import apply_to_data, run_filter
from ..operator.probing import coregister_with
from ..problem.contrasts import dipole_contrasts
from ..solvers.auto.source_fits import cortical_losses
from .detail import Observed, share_left
from .probes import Probes
from .remainder import BrainEstimate
from .sample import UNSAMPLED, take_sample
from .verdict import Verdict

# A region or band with less of the test signal than this is out of the array's sight.
_VISIBLE_SHARE = 0.05


class Measured(NamedTuple):
    """What a trial shows: a verdict that has no reasons yet, and what those need.

    Attributes
    ----------
    visible : dict of float
        What comes back of the regions and bands that the array sees well.
    spatial : float
        What the spatial step alone would keep.
    own : float
        The share that is kept of the recording's own brain signal.
    """

    verdict: Verdict
    visible: dict[str, float]
    spatial: float
    own: float


def on_sample(fitted: FittedFilter) -> FittedFilter:
    """Return the filter that passes over what lies outside a sample."""
    skipped = [*fitted.record.time.skipped, UNSAMPLED]
    return fitted.with_parameters(skip_by_annotation=skipped)


class Trial:
    """A sample of one recording with test sources, for filters of one setting.

    All that it knows of the setting is what a saved operator holds, and the movement.
    """

    def __init__(self, inst: Data, fitted: FittedFilter) -> None:
        self._fitted, self._sample = fitted, take_sample(inst, fitted.record.time)
        self._path = fitted.movement.trajectory if fitted.movement else None
        pose = rigid(recorded_pose(inst.info))
        if self._path is not None:
            pose = self._path.mean_pose(0, inst.n_times)
        sensors = (coreg := coregister_with(fitted, inst.info, pose)).sensors
        if fitted.decoupler is not None:
            rows = find_names(sensors.names, fitted.names)
            sensors = replace(sensors, decoupler=fitted.decoupler[rows][:, rows])
        self._coreg = replace(coreg, sensors=sensors)
        self._probes = Probes(self._sample, self._coreg, self._path)
        self._scale, self._is_meg = sensors.scale[:, np.newaxis], ~sensors.is_reference
        bads = names_where(fitted.names, ~fitted.good)
        self._plain = self._sample.data(bads)
        self._probed = self._sample.data(bads, self._probes)

    @staticmethod
    def setting(fitted: FittedFilter) -> bytes:
        """Return what is equal for filters of a recording that can share a trial."""
        record, path = fitted.record, fitted.movement and fitted.movement.trajectory
        parts = fitted.good, fitted.decoupler, fitted.header.destination, path
        given = map(record.parameters.get, ("keep", "ignore_ref"))
        head = fitted.geometry.get("vertices")
        return pickle.dumps((parts, head, record.time, record.user_patterns, *given))

    def _cosines(self, inst: Data) -> FloatArray:
        probes = self._probes
        return self._sample.coefficients(inst, probes.rows, probes.counts) * self._scale

    def _filtered(self, inst: Data, fitted: FittedFilter) -> FloatArray:
        """Return the scaled cosine coefficients of the output."""
        preload = not isinstance(inst, BaseRaw)
        if fitted.movement is None and fitted.record.time.st_duration is None:
            clean = apply_to_data(on_sample(fitted), inst, "internal", preload)
        else:
            clean = run_filter(on_sample(fitted), inst, preload)
        return self._cosines(clean)[self._is_meg]

    def _spatial_step(
        self, fitted: FittedFilter, band: int, fields: FloatArray
    ) -> FloatArray:
        """Return what one band's matrix makes of scaled fields."""
        names = self._coreg.sensors.names
        recon, unmix, _ = fitted.bands[band].spatial_filter
        read = find_names(names_where(fitted.names, fitted.good), names)
        moments = unmix @ (fields / self._scale)[read]
        output = recon[find_names(names, fitted.names)] @ moments
        return (self._scale * output)[self._is_meg]

    @cached_property
    def _brain(self) -> BrainEstimate | None:
        """The recording's own brain signal, as well as it can be estimated."""
        record, plain, coreg = self._fitted.record, self._plain, self._coreg
        arguments = {x: record.parameters.get(x) for x in ("keep", "ignore_ref")}
        arguments |= vars(coreg.anatomy) | {"method": "auto", "shrinkage": 1}
        arguments["skip_by_annotation"] = on_sample(self._fitted).record.time.skipped
        if self._fitted.header.destination is not None:
            arguments["destination"] = mne.Transform("meg", "head", coreg.destination)
        if record.user_patterns is not None:
            rows = find_names(plain.ch_names, self._fitted.names)
            is_known = (rows >= 0)[:, np.newaxis]
            arguments["ext_patterns"] = record.user_patterns[rows] * is_known
        try:
            runs = Runs([plain], [self._path], arguments, joinable=False)
            preload = not isinstance(plain, BaseRaw)
            clean, op = runs.filter_run(plain, self._path, preload)
        except ValueError:  # too few channels, or data without any noise
            return None
        own, is_judged = fitted_of(op), self._probes.is_judged
        noise = own.scale[:, None] * op.matrix * np.nan_to_num(own.findings[0].noise)
        places = coreg.head.brain_points(700, 0.92)
        leads = current_dipole_basis(coreg.destination_coils, places, coreg.head.centre)
        return BrainEstimate(
            self._cosines(clean)[self._is_meg][:, is_judged],
            np.sum(noise[own.is_meg] ** 2) * is_judged.sum(),
        ).plausible(leads[self._is_meg], self._sample.seconds * coreg.info["sfreq"])

    @cached_property
    def _unfiltered(self) -> Observed:
        """The sample, and the differences between neighbouring sources in it."""
        fields = dipole_contrasts(self._coreg.head, self._coreg.coils).neighbours
        recorded = self._scale * self._probes.with_cross_talk(fields)
        return Observed(self._cosines(self._plain), recorded)

    def _detail(self, fitted: FittedFilter, output: FloatArray) -> float:
        """Return the share of information that is left."""
        good = find_names(self._coreg.sensors.names, self._plain.info["bads"]) < 0
        samples, fields = self._unfiltered
        owners = np.searchsorted(fitted.edges, self._probes.freqs)
        if fitted.main_band is not None:
            owners[:] = fitted.main_band
        pairs = []
        for band in np.unique(owners[self._probes.is_judged]):
            at = self._probes.is_judged & (owners == band)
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
        sensors = self._coreg.sensors
        rows = find_names(sensors.names, fitted.names)
        good = sensors.good & (rows >= 0) & fitted.good[rows]
        coreg = replace(self._coreg, sensors=replace(sensors, good=good))
        bands = []
        for band in fitted.findings:
            components = [replace(x, pattern=x.pattern[rows]) for x in band.components]
            bands.append(replace(band, noise=band.noise[rows], components=components))
        edges = fitted.edges if fitted.main_band is None else []
        return list(cortical_losses(coreg, bands, edges))

    def measure(self, fitted: FittedFilter) -> Measured:
        """Run a filter with the test sources and without them."""
        probes, is_judged = self._probes, self._probes.is_judged
        with noting_warnings() as warnings:
            output = self._filtered(self._plain, fitted)
        returned = self._filtered(self._probed, fitted) - output
        ideal = probes.fields(self._coreg.destination_coils)[self._is_meg]
        along = (ideal.T @ returned)[probes.owners, np.arange(len(probes.owners))]
        along *= probes.amplitudes
        power = np.sum(ideal**2, axis=0)[probes.owners] * probes.amplitudes**2

        def share(at: BoolArray) -> float:
            return float(along[at].sum() / power[at].sum())

        groups, least = probes.groups(), _VISIBLE_SHARE * power.sum()
        table = {
            title: {name: share(at) for name, at in rows.items() if power[at].any()}
            for title, rows in groups.items()
        }
        rows = (groups["region"] | groups["frequency"]).items()
        seen = {name: at for name, at in rows if power[at & is_judged].sum() > least}
        visible = {name: share(at) for name, at in seen.items()}
        still = probes.fields(self._coreg.coils)
        still = self._spatial_step(fitted, fitted.main_band or 0, still)
        own, remainder = np.nan, np.nan
        if self._brain is not None:
            own, remainder = self._brain.compared(output[:, is_judged])
        said = list(fitted.warned(warnings).record.warnings)
        seconds, detail = self._sample.seconds, self._detail(fitted, output)
        verdict = Verdict([], share(is_judged), remainder, table, said, seconds, detail)
        return Measured(verdict, visible, np.sum(still * ideal) / np.sum(ideal**2), own)
