"""Putting a component of ``"auto"`` back, or taking one out, without a new fit.

Both change the filter F by one outer product. With a row u for which u · a = 1, the
pattern a passes in F + (a − F a) uᵀ, and vanishes in F − F a uᵀ. A filter that moves
the head is changed in that way at every position.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from .._utils.linalg import whitener
from .._utils.types import FloatArray
from ..fit.geometry import explain
from ..fit.model import Decomposition, Solve
from ..movement.compensation import Movement
from .fitted import Component, Findings, FittedFilter, digest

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
            raise ValueError(f"{numbering}, and not {picks!r}.")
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


def _solve_passing(
    solve: Solve, noise: FloatArray, internal: FloatArray, external: FloatArray
) -> FloatArray:
    return _passing(solve(internal[:, :-1], external), internal, external, noise)


def _solve_blocking(
    solve: Solve,
    weights: FloatArray,
    field: FloatArray,
    internal: FloatArray,
    external: FloatArray,
) -> FloatArray:
    return _blocking(solve(internal, external), weights, field)[:-1]


def _on_all_channels(fitted: FittedFilter, pattern: FloatArray) -> FloatArray:
    """Fill in the bad channels, as the brain's fields would."""
    assert fitted.source_fields is not None
    good, leads = fitted.good, fitted.source_fields * fitted.scale[:, np.newaxis]
    currents = explain(leads[good], (pattern * fitted.scale)[good])
    return np.where(good, pattern, leads @ currents / fitted.scale)


def _moving_part(
    fitted: FittedFilter, internal: FloatArray, pattern: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Split a scaled pattern into moments, which move with the head, and a rest."""
    moments = explain(internal[fitted.good], pattern[fitted.good])
    moments *= fitted.header.destination is not None
    return moments, pattern - internal @ moments


def _restored_while_moving(
    fitted: FittedFilter, movement: Movement, pattern: FloatArray
) -> Movement:
    noise, bands = _noise(fitted) * fitted.scale[fitted.good], []
    for band in movement.bands:
        internal = band.patterns(movement.fitted_pose)[0]
        moments, rest = _moving_part(fitted, internal, pattern * fitted.scale)
        weights, extra = np.c_[np.eye(len(moments)), moments], np.c_[0 * internal, rest]
        bands.append(
            replace(
                band,
                internal=band.internal.combined(weights, extra),
                recon=band.recon @ weights + extra,
                solve=partial(_solve_passing, band.solve, noise),
            )
        )
    return replace(movement, bands=bands)


def _restored(fitted: FittedFilter, pattern: FloatArray) -> FittedFilter:
    """Return the filter with one more internal pattern, which tSSS spares too."""
    scale, count = fitted.scale, fitted.main.recon.shape[1]
    whole, reference = (
        _on_all_channels(fitted, pattern),
        fitted.as_fitted or fitted.main,
    )
    internal = scale[:, np.newaxis] * reference.patterns[:, :count]
    moments, rest = _moving_part(fitted, internal, scale * whole)

    def extended(patterns: FloatArray) -> FloatArray:
        return np.c_[patterns, patterns @ moments + rest / scale]

    def rows(unmix: FloatArray, *patterns: FloatArray) -> FloatArray:
        internal, external = map(fitted.as_recorded, patterns)
        return _passing(unmix, internal, external, _noise(fitted))

    def edited(band: Decomposition) -> Decomposition:
        parts = extended(band.patterns[:, :count]), band.patterns[:, count:]
        unmix = rows(band.unmix, *parts)
        return Decomposition(extended(band.recon), np.hstack(parts), unmix, None)

    pairs = zip(fitted.unmix_at_destination or (), fitted.bands, strict=False)
    moved = [rows(x, extended(y.recon), y.patterns[:, count:]) for x, y in pairs]
    earlier = () if fitted.protected is None else fitted.protected.T
    return replace(
        fitted,
        bands=list(map(edited, fitted.bands)),
        as_fitted=fitted.as_fitted and edited(fitted.as_fitted),
        unmix_at_destination=moved or None,
        movement=fitted.movement
        and _restored_while_moving(fitted, fitted.movement, whole),
        protected=np.transpose([*earlier, pattern]),
    )


def _removed_while_moving(
    fitted: FittedFilter, movement: Movement, pattern: FloatArray
) -> Movement:
    good, main = fitted.good, movement.bands[fitted.main_band or 0]
    internal, external = main.patterns(movement.fitted_pose)[0], main.external
    field, noise = (pattern * fitted.scale)[good], _noise(fitted) * fitted.scale[good]
    rows = main.solve(internal[good], external[good])[: internal.shape[1]]
    weights = _quietest_mixture(rows, np.c_[internal, external][good], noise, field)
    bands = [
        replace(band, solve=partial(_solve_blocking, band.solve, weights, field))
        for band in movement.bands
    ]
    return replace(movement, bands=bands)


def _removed(fitted: FittedFilter, pattern: FloatArray) -> FittedFilter:
    """Return the filter with one internal pattern less, the same in all bands."""
    field, reference = fitted.as_recorded(pattern), fitted.as_fitted or fitted.main
    count, patterns = reference.recon.shape[1], fitted.as_recorded(reference.patterns)
    weights = _quietest_mixture(
        reference.unmix[:count], patterns, _noise(fitted), field
    )
    others = null_space(weights[np.newaxis])

    def rows(unmix: FloatArray) -> FloatArray:
        blocked = _blocking(unmix, weights, field)
        return np.vstack([others.T @ blocked[:count], blocked[count:]])

    def edited(band: Decomposition) -> Decomposition:
        internal, external = np.split(band.patterns, [count], axis=1)
        patterns = np.c_[internal @ others, external, pattern]
        return Decomposition(band.recon @ others, patterns, rows(band.unmix), None)

    earlier = () if fitted.protected is None else fitted.protected.T
    protected = [x for x in earlier if np.any(x != pattern)]
    moved = [rows(x)[:-1] for x in fitted.unmix_at_destination or ()]
    return replace(
        fitted,
        bands=list(map(edited, fitted.bands)),
        as_fitted=fitted.as_fitted and edited(fitted.as_fitted),
        unmix_at_destination=moved or None,
        movement=fitted.movement
        and _removed_while_moving(fitted, fitted.movement, pattern),
        protected=np.transpose(protected) if protected else None,
    )


def _toggled(findings: Findings, index: int) -> Findings:
    components: list[Component] = list(findings.components)
    one = components[index] = replace(
        components[index], is_removed=not components[index].is_removed
    )
    patterns, strengths = findings.patterns, findings.strengths
    kinds = np.array(findings.kinds, object)
    if one.is_removed:
        patterns, strengths = (
            np.c_[patterns, one.pattern],
            np.r_[strengths, one.strength],
        )
        kinds = np.append(kinds, "unknown" if one.kind == "brain" else one.kind)
    order = np.argsort(-strengths, kind="stable")
    order = order[one.is_removed | np.any(one.pattern != patterns[:, order].T, axis=1)]
    return replace(
        findings,
        patterns=patterns[:, order],
        strengths=strengths[order],
        kinds=kinds[order].tolist(),
        components=components,
    )


def _edited(fitted: FittedFilter, index: int) -> FittedFilter:
    one, record = fitted.findings[0].components[index], fitted.record
    rank = fitted.rank + (1 if one.is_removed else -1)
    sentence = (
        f"On inspection, component {index} ({one.kind}, {1e15 * one.strength:.0f} fT) "
        f"was {'put back' if one.is_removed else 'taken out'}."
    )
    return replace(
        (_restored if one.is_removed else _removed)(fitted, one.pattern),
        rank=rank,
        header=fitted.header.with_rank(rank),
        findings=[_toggled(x, index) for x in fitted.findings],
        record=replace(record, details=[*record.details, sentence]),
        fit_id=digest(fitted.fit_id, sentence),
        file_version=None,
    )


def edit_filter(fitted: FittedFilter, restore: Picks, remove: Picks) -> FittedFilter:
    """Return the filter with some components put back, and others taken out."""
    back = choose_components(fitted, restore, is_removed=True)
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
