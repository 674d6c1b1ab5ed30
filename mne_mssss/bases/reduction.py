"""The internal bases, each built for the array at hand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._utils.linalg import column_norms
from .._utils.log import log, warn
from .._utils.types import FloatArray
from ..fields.patterns import Patterns, principal_patterns
from ..fields.selection import select_informative
from ..fields.spherical import multi_origin_basis, spherical_basis
from ..fields.spheroidal import spheroidal_basis
from ..fields.truncation import best_count, brain_ordering, errors_by_count, noise_gain
from ..fitting.coregistration import Scene, millimetres
from ..geometry.spheres import cover_brain, measure_spheres

USUAL_ORDER = 8
_PAPER_THRESHOLD = 0.005
# About as many patterns as two spheres give, for regularisation to choose from.
_SPHEROID_ORDER = 10
# Bad channels may raise the noise this many times before patterns are given up.
_MAX_NOISE_RISE = 2.0


@dataclass(frozen=True)
class InternalSpace:
    """An internal basis, and what a report can say of it.

    Attributes
    ----------
    order : int | None
        The order, if the columns are one set of harmonics.
    spectrum : array | None
        Relative singular values, if the columns are the leading singular vectors.
    """

    basis: Patterns
    origins: FloatArray
    order: int | None = None
    spectrum: FloatArray | None = None
    radii: FloatArray | None = None


def _sss_errors(
    scene: Scene, order: int, external: FloatArray, brain: FloatArray
) -> FloatArray:
    """Return the noise and the distortion of regularised SSS on this array."""
    origin = scene.head.centre if scene.usual_origin is None else scene.usual_origin
    internal = spherical_basis(scene.coils, origin, order, axes=scene.axes)
    internal = internal[:, : max(1, len(external) - external.shape[1])]
    kept = select_informative(internal, external, 0.98)
    return errors_by_count(internal[:, kept], external, brain)[:, -1]


def _supported_count(scene: Scene, patterns: FloatArray, external: FloatArray) -> int:
    """Return how many of the leading patterns the good channels can still estimate."""
    good = scene.sensors.good
    usable = patterns[:, : max(1, good.sum() - external.shape[1] - 1)]
    noise, _ = errors_by_count(usable[good], external[good], scene.leads[good])
    limit = (_MAX_NOISE_RISE * noise_gain(patterns, external)) ** 2 * len(patterns)
    count = max(1, int(np.sum(noise <= limit)))
    if count < patterns.shape[1]:
        warn(
            f"With so many bad channels the array supports only {count} of its "
            f"{patterns.shape[1]} patterns. Before joining this run to others, filter "
            "them with the same bad channels."
        )
    return count


def _reduced(
    scene: Scene, full: InternalSpace, order: int, external: FloatArray, normalise: bool
) -> InternalSpace:
    """Keep the part of a redundant basis that the array can support.

    The choice is made for the whole array, bad channels included, so that runs with
    different bad channels share one subspace.
    """
    options = scene.options.bases
    patterns = full.basis(scene.coils)
    sizes = 1 / column_norms(patterns) if normalise else np.ones(patterns.shape[1])
    weights, spectrum = principal_patterns(patterns, sizes)
    if options.threshold is not None or options.regularize is None:
        threshold = _PAPER_THRESHOLD if options.threshold is None else options.threshold
        count = int(np.sum(spectrum >= threshold))
    else:
        brain = scene.leads
        weights = weights[:, spectrum > _PAPER_THRESHOLD]
        mixing, spectrum = brain_ordering(patterns @ weights, external, brain)
        weights = weights @ mixing
        errors = errors_by_count(patterns @ weights, external, brain)
        count = best_count(errors, _sss_errors(scene, order, external, brain))
        if not scene.sensors.good.all() and scene.options.solver.solver != "learned":
            count = _supported_count(scene, patterns @ weights[:, :count], external)
    if scene.options.solver.solver != "learned":  # which makes its own cut
        log(f"Keeping {count} patterns, down to {spectrum[count - 1]:.2g} of the first")
    basis = full.basis.combined(weights[:, :count])
    return replace(full, basis=basis, order=None, spectrum=spectrum)


def _spherical(scene: Scene, order: int, external: FloatArray) -> InternalSpace:
    basis = Patterns(
        partial(spherical_basis, origin=scene.origin, order=order, axes=scene.axes)
    )
    return InternalSpace(basis, scene.origin[np.newaxis], order)


def _spheroidal(scene: Scene, order: int, external: FloatArray) -> InternalSpace:
    spheroid, options = scene.spheroid, scene.options.bases
    log(
        f"Spheroid with semi-axes {1e3 * spheroid.major:.0f} and"
        f" {1e3 * spheroid.minor:.0f} mm"
    )
    regularised = options.regularize is not None
    own = options.int_order or (_SPHEROID_ORDER if regularised else order)
    basis = Patterns(partial(spheroidal_basis, spheroid=spheroid, order=own))
    full = InternalSpace(basis, spheroid.centre[np.newaxis], own)
    return (
        _reduced(scene, full, order, external, normalise=True) if regularised else full
    )


def _multi(scene: Scene, order: int, external: FloatArray) -> InternalSpace:
    typed = scene.options.bases.int_order
    if scene.typed_origins is None:
        spheres = cover_brain(scene.head, scene.positions, max(2, np.size(typed)))
    else:
        spheres = measure_spheres(scene.typed_origins, scene.head, scene.positions)
    origins = spheres.origins
    log(f"Origins {' and '.join(millimetres(x) for x in scene.stated(origins))}")
    orders = np.broadcast_to(USUAL_ORDER if typed is None else typed, len(origins))
    basis = Patterns(
        partial(
            multi_origin_basis, origins=origins, orders=orders.tolist(), axes=scene.axes
        )
    )
    full = InternalSpace(basis, origins, radii=spheres.radii)
    return _reduced(scene, full, order, external, normalise=True)


def _leadfield(scene: Scene, order: int, external: FloatArray) -> InternalSpace:
    full = InternalSpace(scene.sources.basis, scene.centre[np.newaxis])
    return _reduced(scene, full, order, external, normalise=False)


# Each takes the order that the array supports and the external harmonics.
BUILDERS: dict[str, Callable[[Scene, int, FloatArray], InternalSpace]] = {
    "spherical": _spherical,
    "spheroidal": _spheroidal,
    "multi": _multi,
    "leadfield": _leadfield,
}
