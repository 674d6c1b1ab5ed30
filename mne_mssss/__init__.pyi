from . import bids_pipeline, datasets, metrics, simulation, viz
from ._register import register
from .filtering import (
    fit_maxwell_operator,
    maxwell_filter_extended,
    maxwell_filter_runs,
)
from .fit.bad_channels import find_bad_channels, find_bad_channels_maxwell
from .fit.denoising import (
    compute_sensor_noise_cov,
    oversampled_temporal_projection,
    sensor_noise_suppression,
)
from .forward.sensor_table import SensorCalibration, read_sensor_calibration
from .forward.spheres import SphereFit, fit_spheres
from .movement.tracking import compute_head_pos
from .operator.findings import Component, Findings
from .operator.header import get_fit_id
from .operator.maxwell_operator import MaxwellOperator, read_maxwell_operator
from .operator.online import OnlineFilter
from .quality.check import Comparison, Verdict, check_filter, compare_methods
from .quality.report import add_to_report
from .study.running import filter_study
from .wearable.calibration import calibrate_sensors
from .wearable.capture import MotionCapture, read_motion_capture
from .wearable.head_location import HeadLocation, locate_head

__all__ = [
    "Comparison",
    "Component",
    "Findings",
    "HeadLocation",
    "MaxwellOperator",
    "MotionCapture",
    "OnlineFilter",
    "SensorCalibration",
    "SphereFit",
    "Verdict",
    "add_to_report",
    "bids_pipeline",
    "calibrate_sensors",
    "check_filter",
    "compare_methods",
    "compute_head_pos",
    "compute_sensor_noise_cov",
    "datasets",
    "filter_study",
    "find_bad_channels",
    "find_bad_channels_maxwell",
    "fit_maxwell_operator",
    "fit_spheres",
    "get_fit_id",
    "locate_head",
    "maxwell_filter_extended",
    "maxwell_filter_runs",
    "metrics",
    "oversampled_temporal_projection",
    "read_maxwell_operator",
    "read_motion_capture",
    "read_sensor_calibration",
    "register",
    "sensor_noise_suppression",
    "simulation",
    "viz",
]

__version__: str
