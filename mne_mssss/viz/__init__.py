"""Figures of a filter and of what it did. None needs a 3D back end."""

from .data import (
    plot_channel_noise,
    plot_components,
    plot_findings,
    plot_removed,
    plot_spectra,
    plot_traces,
)
from .filters import plot_gain_by_depth, plot_geometry, plot_singular_values

__all__ = [
    "plot_channel_noise",
    "plot_components",
    "plot_findings",
    "plot_gain_by_depth",
    "plot_geometry",
    "plot_removed",
    "plot_singular_values",
    "plot_spectra",
    "plot_traces",
]
