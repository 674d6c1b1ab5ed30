from . import bids_pipeline, datasets, metrics, simulation, viz
from ._register import register
from .bad_channels.maxwell import find_bad_channels_maxwell
from .bad_channels.neighbours import find_bad_channels
from .filtering import (
    fit_maxwell_operator,
    maxwell_filter_extended,
    maxwell_filter_runs,
)
from .geometry.spheres import SphereFit, fit_spheres
from .movement.tracking import compute_head_pos
from .noise.denoising import (
    compute_sensor_noise_cov,
    oversampled_temporal_projection,
    sensor_noise_suppression,
)
from .operator.header import get_fit_id
from .operator.maxwell_operator import MaxwellOperator, read_maxwell_operator
from .problem.findings import Component, Findings
from .quality.check import check_filter
from .quality.comparison import Comparison, compare_methods
from .quality.report import add_to_report
from .quality.verdict import Verdict

__all__ = [
    "Comparison",
    "Component",
    "Findings",
    "MaxwellOperator",
    "SphereFit",
    "Verdict",
    "add_to_report",
    "bids_pipeline",
    "check_filter",
    "compare_methods",
    "compute_head_pos",
    "compute_sensor_noise_cov",
    "datasets",
    "find_bad_channels",
    "find_bad_channels_maxwell",
    "fit_maxwell_operator",
    "fit_spheres",
    "get_fit_id",
    "maxwell_filter_extended",
    "maxwell_filter_runs",
    "metrics",
    "oversampled_temporal_projection",
    "read_maxwell_operator",
    "register",
    "sensor_noise_suppression",
    "simulation",
    "viz",
]

__version__: str
