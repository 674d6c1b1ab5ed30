"""Putting a component of ``"auto"`` back, or taking one out, without a new fit.

Both change the filter F by one outer product. With a row u for which u · a = 1, the
pattern a passes in F + (a − F a) uᵀ, and vanishes in F − F a uᵀ. A filter that moves
the head is changed in that way at every position.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._utils.channels import names_where
from .._utils.linalg import whitener
from .._utils.types import FloatArray
from ..forward.patterns import explain
from ..spatial.inverses import Solve
from ..spatial.matrix import MovingModel
from ..spatial.model import Decomposition, SpatialModel
from ..steps.blinks import Blinks
from ..steps.searching import SensorRepair
from .findings import Findings
from .fitted import FittedFilter

Picks = int | str | Sequence[int | str]


def _findings(fitted: FittedFilter) -> Findings:
    if not fitted.findings:
        raise ValueError('Only method="auto" divides the data into components.')
    if fitted.edges and fitted.main_band is None:
        raise ValueError(
            "This operator has components for each frequency band. Choose one with "
            "op.at_frequency(frequency)."
        )
    return fitted.findings[0]


def choose_components(
    fitted: FittedFilter, picks: Picks, is_removed: bool | None = None
) -> list[int]:
    """Return checked indices; a name stands for those removed, those kept, or all."""
    components, chosen = _findings(fitted).components, list[int]()
    for pick in np.array(picks, object).ravel():
        if not components:
            raise ValueError(
                "This operator has no components: none was found, or it was saved "
                "before mne-mssss kept them. Fit it again."
            )
        numbering = (
            f"Components are numbered from 0 to {len(components) - 1}, as in "
            "op.findings.components"
        )
        if isinstance(pick, str):
            named = [
                index
                for index, x in enumerate(components)
                if x.kind == pick and is_removed in (None, x.is_removed)
            ]
            if not named:
                state = {None: "", True: "removed ", False: "kept "}[is_removed]
                raise ValueError(f"No {state}component is named {pick!r}. {numbering}.")
            chosen += named
        elif np.asarray(pick).dtype.kind in "iu" and 0 <= pick < len(components):
            chosen.append(int(pick))
        else:
            raise ValueError(f"{numbering}, and not {pick!r}.")
    return list(dict.fromkeys(chosen))


def _whitener(fields: FloatArray, noise: FloatArray) -> FloatArray:
    """Return what whitens some fields of unit moment, and the sensors' rms noise."""
    return whitener(fields @ fields.T + np.diag(noise**2))[1]


def _noise(fitted: FittedFilter) -> FloatArray:
    return fitted.findings[0].noise[fitted.good]


def waveform_rows(fitted: FittedFilter, picks: Sequence[int]) -> FloatArray:
    """Return the rows that give components' waveforms with the least of all else."""
    chosen = np.transpose([fitted.findings[0].components[k].pattern for k in picks])
    whiten = _whitener(fitted.as_recorded(fitted.main.patterns), _noise(fitted))
    white = whiten @ fitted.as_recorded(chosen)
    return (white / np.sum(white**2, axis=0)).T @ whiten


def _passing(
    unmix: FloatArray, internal: FloatArray, external: FloatArray, noise: FloatArray
) -> FloatArray:
    """Add a row for the last internal pattern; the others keep their gains."""
    count, field = internal.shape[1] - 1, internal[:, -1]
    whiten = _whitener(external, noise)
    lost = whiten - whiten @ internal[:, :count] @ unmix[:count]
    row = (lost @ field) @ lost / np.sum((lost @ field) ** 2)
    return np.insert(unmix - np.outer(unmix @ field, row), count, row, axis=0)


def _quietest_mixture(
    rows: FloatArray, patterns: FloatArray, noise: FloatArray, field: FloatArray
) -> FloatArray:
    """Return the mixture of moments that holds a field with the least of all else."""
    spread = np.c_[rows @ patterns, rows * noise]
    return np.linalg.lstsq(spread @ spread.T, rows @ field, rcond=1e-13)[0]


def _blocking(unmix: FloatArray, weights: FloatArray, field: FloatArray) -> FloatArray:
    """Add a last row for a field, from a mixture of moments; no other row reads it."""
    row = weights @ unmix[: len(weights)]
    row /= row @ field
    return np.vstack([unmix - np.outer(unmix @ field, row), row])


def solve_passing(solve: Solve, noise: FloatArray, *patterns: FloatArray) -> FloatArray:
    """Solve a model whose last internal pattern has been put back."""
    internal, external = patterns
    return _passing(solve(internal[:, :-1], external), internal, external, noise)


def solve_blocking(
    solve: Solve,
    weights: FloatArray,
    field: Sequence[FloatArray],
    *patterns: FloatArray,
) -> FloatArray:
    """Solve a model from which a field has been taken out."""
    moments, rest = field
    return _blocking(solve(*patterns), weights, patterns[0] @ moments + rest)[:-1]


def _on_all_channels(fitted: FittedFilter, pattern: FloatArray) -> FloatArray:
    """Fill in the bad channels, as the brain's fields would."""
    repair = fitted.step(SensorRepair)
    brain = fitted.main.recon if repair is None else repair.brain
    good, leads = fitted.good, brain * fitted.scale[:, np.newaxis]
    currents = explain(leads[good], (pattern * fitted.scale)[good])
    return np.where(good, pattern, leads @ currents / fitted.scale)


def _moving_part(
    fitted: FittedFilter, internal: FloatArray, pattern: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Split a scaled pattern into moments, which move with the head, and a rest."""
    moments = explain(internal[fitted.good], pattern[fitted.good])
    return moments, pattern - internal @ moments


class _Edit(NamedTuple):
    """What an edit makes of a band: at rest, at the destination, and in movement."""

    at_rest: Callable[[Decomposition], Decomposition]
    at_destination: Callable[[FloatArray, Decomposition], FloatArray]
    moving: Callable[[SpatialModel, MovingModel], SpatialModel]


def _restoring(fitted: FittedFilter, pattern: FloatArray) -> _Edit:
    """Return the edit that adds an internal pattern."""
    scale, count, noise = fitted.scale, fitted.main.recon.shape[1], _noise(fitted)
    scaled = scale * _on_all_channels(fitted, pattern)
    internal = (fitted.as_fitted or fitted.main).patterns[:, :count]
    moments, rest = _moving_part(fitted, scale[:, np.newaxis] * internal, scaled)
    if fitted.header.destination is None:
        moments, rest = 0 * moments, scaled

    def extended(patterns: FloatArray) -> FloatArray:
        return np.c_[patterns, patterns @ moments + rest / scale]

    def rows(unmix: FloatArray, *patterns: FloatArray) -> FloatArray:
        internal, external = map(fitted.as_recorded, patterns)
        return _passing(unmix, internal, external, noise)

    def at_rest(band: Decomposition) -> Decomposition:
        parts = extended(band.patterns[:, :count]), band.patterns[:, count:]
        unmix = rows(band.unmix, *parts)
        return Decomposition(extended(band.recon), np.hstack(parts), unmix, None)

    def moving(band: SpatialModel, movement: MovingModel) -> SpatialModel:
        internal = band.patterns(movement.fitted_pose)[0]
        moments, rest = _moving_part(fitted, internal, scaled)
        weights, extra = np.c_[np.eye(len(moments)), moments], np.c_[0 * internal, rest]
        solve = partial(solve_passing, band.solve, noise * scale[fitted.good])
        basis = band.internal.combined(weights, extra)
        recon = band.recon @ weights + extra
        return replace(band, internal=basis, recon=recon, solve=solve)

    return _Edit(
        at_rest, lambda x, y: rows(x, extended(y.recon), y.patterns[:, count:]), moving
    )


def _removing(fitted: FittedFilter, pattern: FloatArray, on_head: bool) -> _Edit:
    """Return the edit that takes an internal pattern out, the same in all bands."""
    field, reference = fitted.as_recorded(pattern), fitted.as_fitted or fitted.main
    count, patterns = reference.recon.shape[1], fitted.as_recorded(reference.patterns)
    good, noise = fitted.good, _noise(fitted)
    weights = _quietest_mixture(reference.unmix[:count], patterns, noise, field)
    others = null_space(weights[np.newaxis])

    def rows(unmix: FloatArray) -> FloatArray:
        blocked = _blocking(unmix, weights, field)
        return np.vstack([others.T @ blocked[:count], blocked[count:]])

    def at_rest(band: Decomposition) -> Decomposition:
        internal, external = np.split(band.patterns, [count], axis=1)
        patterns = np.c_[internal @ others, external, pattern]
        return Decomposition(band.recon @ others, patterns, rows(band.unmix), None)

    def moving(band: SpatialModel, movement: MovingModel) -> SpatialModel:
        main, scale = movement.bands[fitted.main_band or 0], fitted.scale[good]
        bases = main.patterns(movement.fitted_pose)[0][good], main.external[good]
        unmix, scaled = main.solve(*bases)[: bases[0].shape[1]], pattern[good] * scale
        weights = _quietest_mixture(unmix, np.hstack(bases), noise * scale, scaled)
        internal = band.patterns(movement.fitted_pose)[0]
        moments = on_head * _moving_part(fitted, internal, pattern * fitted.scale)[0]
        field = moments, scaled - internal[good] @ moments
        return replace(band, solve=partial(solve_blocking, band.solve, weights, field))

    return _Edit(at_rest, lambda x, _: rows(x)[:-1], moving)


def _toggled(findings: Findings, index: int) -> Findings:
    """Return the findings with a component put back, or removed."""
    components = list(findings.components)
    one = components[index]
    components[index] = replace(one, is_removed=not one.is_removed)
    rows = list(
        zip(findings.patterns.T, findings.strengths, findings.kinds, strict=True)
    )
    if one.is_removed:
        rows = [row for row in rows if np.any(row[0] != one.pattern)]
    else:
        rows.append((one.pattern, one.strength, one.kind.replace("brain", "unknown")))
    rows.sort(key=lambda row: -row[1])
    return replace(
        findings,
        patterns=np.reshape([row[0] for row in rows], (-1, len(one.pattern))).T,
        strengths=np.array([row[1] for row in rows]),
        kinds=[row[2] for row in rows],
        components=components,
    )


def _edited(fitted: FittedFilter, index: int) -> FittedFilter:
    one = fitted.findings[0].components[index]
    model, verb = fitted.model, "restore" if one.is_removed else "remove"
    # A field that passed for the brain's comes from the head, and moves with it.
    removing = partial(_removing, on_head=one.kind == "brain")
    edit = (_restoring if one.is_removed else removing)(fitted, one.pattern)
    rank = fitted.rank + (1 if one.is_removed else -1)
    pairs = zip(fitted.unmix_at_destination or (), fitted.bands, strict=False)
    # tSSS spares what has been put back.
    earlier = () if fitted.protected is None else fitted.protected.T
    protected = [x for x in earlier if np.any(x != one.pattern)]
    protected += [one.pattern] * one.is_removed
    sentence = (
        f"On inspection, component {index} ({one.kind}, {1e15 * one.strength:.0f} fT) "
        f"was {'put back' if one.is_removed else 'taken out'}."
    )
    steps = (
        x.sparing(fitted.as_recorded(one.pattern)) if isinstance(x, Blinks) else x
        for x in fitted.steps
    )
    return replace(
        fitted,
        steps=[x for x in steps if x is not None],
        bands=list(map(edit.at_rest, fitted.bands)),
        as_fitted=fitted.as_fitted and edit.at_rest(fitted.as_fitted),
        unmix_at_destination=[edit.at_destination(*pair) for pair in pairs] or None,
        model=model
        and replace(model, bands=[edit.moving(x, model) for x in model.bands]),
        protected=np.transpose(protected) if protected else None,
        rank=rank,
        header=fitted.header.with_rank(rank),
        findings=[_toggled(x, index) for x in fitted.findings],
    ).changed(f"edit({verb}={index})", sentence)


def _without_repairs(fitted: FittedFilter) -> FittedFilter:
    """Return the filter that leaves the sensors' faults in, if it has found any."""
    found = _findings(fitted)
    known = [x.pattern for x in found.components]
    kept = [
        kind != "sensor" or any(np.array_equal(pattern, x) for x in known)
        for kind, pattern in zip(found.kinds, found.patterns.T, strict=True)
    ]
    if all(kept):
        return fitted
    patterns, strengths = found.patterns[:, kept], found.strengths[kept]
    kinds = names_where(found.kinds, np.array(kept))
    found = replace(found, patterns=patterns, strengths=strengths, kinds=kinds)
    return replace(
        fitted.without(SensorRepair.name), findings=[found] * len(fitted.bands)
    )


def edit_filter(fitted: FittedFilter, restore: Picks, remove: Picks) -> FittedFilter:
    """Return the filter with some components put back, and others taken out."""
    picks = np.array(restore, object).ravel().tolist()
    if "sensor" in picks and (unrepaired := _without_repairs(fitted)) is not fitted:
        fitted = unrepaired
        picks = [x for x in picks if x != "sensor" or x in fitted.findings[0].removed]
    back = choose_components(fitted, picks, is_removed=True)
    out = choose_components(fitted, remove, is_removed=False)
    if both := sorted(set(back) & set(out)):
        raise ValueError(f"Component {both[0]} is in both restore and remove.")
    components = fitted.findings[0].components
    # In this order, since taking one out bends the others a little.
    for index in [k for k in out if not components[k].is_removed] + [
        k for k in back if components[k].is_removed
    ]:
        fitted = _edited(fitted, index)
    return fitted
