"""Blending the filters of successive head positions."""

from collections.abc import Iterator

import numpy as np

from .._utils.types import FloatArray, Span
from ..geometry.poses import Trajectory

Weights = FloatArray | float


def position_weights(
    trajectory: Trajectory, interp: str, start: int, stop: int
) -> Iterator[tuple[Span, list[tuple[int, Weights]]]]:
    """Yield the parts of a stretch, with the positions that bear on each.

    A position comes with its weight at each sample, or 1 if it acts alone.
    """
    samples = trajectory.samples
    for index in range(trajectory.index_at(start), trajectory.index_at(stop - 1) + 1):
        first = max(start, int(samples[index]))
        if index == len(samples) - 1:
            yield (first, stop), [(index, 1.0)]
            return
        last = min(stop, int(samples[index + 1]))
        if interp == "zero":
            yield (first, last), [(index, 1.0)]
            continue
        phase = (np.arange(first, last) - samples[index]) / np.diff(
            samples[index : index + 2]
        )
        rise = phase if interp == "linear" else np.sin(np.pi / 2 * phase) ** 2
        yield (first, last), [(index, 1 - rise), (index + 1, rise)]
