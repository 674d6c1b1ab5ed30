"""Map a shielded room's remnant field, design coils, and solve their currents.

Everything is in SI units and in one frame, the room's.
"""

try:
    import magpylib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "mne_mssss.nulling needs Magpylib. Install mne-mssss with the [nulling] extra."
    ) from error

from .biplanar import BiplanarDesign, design_biplanar
from .currents import CoilSystem, Solution, solve_currents
from .plots import plot_remaining_field, plot_windings
from .remnant import FieldModel, cube_points, fit_field
from .tables import Readings, read_field_table
from .wires import Coil, Walls, circular_loop, rectangular_loop

__all__ = [
    "BiplanarDesign",
    "Coil",
    "CoilSystem",
    "FieldModel",
    "Readings",
    "Solution",
    "Walls",
    "circular_loop",
    "cube_points",
    "design_biplanar",
    "fit_field",
    "plot_remaining_field",
    "plot_windings",
    "read_field_table",
    "rectangular_loop",
    "solve_currents",
]
