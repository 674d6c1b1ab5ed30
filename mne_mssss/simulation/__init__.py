"""Sensor arrays, dipole fields and recordings with a known answer."""

from .arrays import make_deviated_helmet, make_opm_array, make_squid_array, miscalibrate
from .fields import current_dipole_fields, magnetic_dipole_fields
from .recordings import (
    Simulation,
    add_hazards,
    phantom_dipoles,
    simulate_phantom,
    simulate_recording,
)

__all__ = [
    "Simulation",
    "add_hazards",
    "current_dipole_fields",
    "magnetic_dipole_fields",
    "make_deviated_helmet",
    "make_opm_array",
    "make_squid_array",
    "miscalibrate",
    "phantom_dipoles",
    "simulate_phantom",
    "simulate_recording",
]
