"""Removed components that may be cortex, as in an edited or an earlier operator."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._utils.arguments import arg
from .._utils.log import millimetres
from ..auto.single_sources import LEAST_SIZE, Opinion, SourceFits, beside
from ..fit.geometry import Geometry
from ..operator.findings import Findings


def _cortical(fits: SourceFits, findings: Findings) -> Iterator[tuple[int, Opinion]]:
    """Yield the removed components that a dipole in the brain explains best."""
    sensors, components = fits.geometry.sensors, findings.components
    removed = [k for k, x in enumerate(components) if x.is_removed]
    patterns = np.reshape(
        [components[k].pattern for k in removed], (-1, len(sensors.good))
    )
    patterns = (patterns * sensors.scale).T[sensors.good]
    least = 2 * LEAST_SIZE * np.median((findings.noise * sensors.scale)[sensors.good])
    for column, index in enumerate(removed):
        if components[index].is_in_room or np.linalg.norm(patterns[:, column]) < least:
            continue
        # The fit has weighed what is in doubt. Of dozens of patterns, some always are.
        if (opinion := fits.as_cortex(beside(patterns, column))).weight > 0.9:
            yield index, opinion


def cortical_losses(
    geometry: Geometry, bands: Sequence[Findings], edges: Sequence[float]
) -> Iterator[str]:
    """Yield a message for each removed component that may be brain activity.

    ``bands`` has the findings of each band between the user's ``edges``. Without
    any, only the first band is looked at.
    """
    fits = SourceFits(geometry)
    for findings, lowest in zip(bands, [0, *edges], strict=False):
        operator = f"op.at_frequency({lowest:g})" if edges else "op"
        band = f" of the band from {lowest:g} Hz" if edges else ""
        for index, (_, dipole, rival) in _cortical(fits, findings):
            one = findings.components[index]
            place = millimetres(geometry.in_user_frame(dipole.place), 0)
            yield (
                f"Component {index}{band} ({one.kind}, {1e15 * one.strength:.0f} fT) "
                "was removed, but may be brain activity: a dipole in the brain at "
                f"{place} explains {1 - dipole.misfit:.0%} of "
                f"its field, and the best source outside {1 - rival:.0%}. Look at it "
                f"in the report or with viz.plot_components({operator}, raw, {index}). "
                "To put it back: "
                f"{arg('restore', index).replace('op.', f'{operator}.')}"
            )
