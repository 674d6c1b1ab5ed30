"""A field in empty space, as a short sum of harmonic terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arguments import check_count, check_number
from .._utils.channels import applied_projectors, check_unprocessed
from .._utils.log import listed, warn
from .._utils.types import FloatArray
from ..data.recording import open_recording
from ..data.statistics import measure
from ..forward.coils import Coils, channel_coils, point_coils, vector_coils
from ..forward.patterns import harmonic_degrees
from ..forward.room import term_fields, term_names
from .tables import Readings, read_field_table

_MAX_POINTS = 1_000_000
MAX_ORDER = 12
# A mixture of terms that shows this weakly, against the best seen, is not fitted.
_VISIBLE = 1e-4


def as_points(points: ArrayLike, name: str = "points") -> FloatArray:
    """Return finite positions, shape (n_points, 3)."""
    array = np.atleast_2d(np.array(points, float))
    if array.shape[1:] != (3,) or not len(array) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, with three coordinates each.")
    if len(array) > _MAX_POINTS:
        raise ValueError(
            f"{name} has {len(array)} rows, and the limit is {_MAX_POINTS}. These "
            "fields are smooth: use a coarser grid."
        )
    return array


def cube_points(
    side: float = 0.4, centre: ArrayLike = (0, 0, 0), n: int = 7
) -> FloatArray:
    """Return a grid that fills a cube, corners included.

    Parameters
    ----------
    side : float
        In metres.
    centre : array-like, shape (3,)
        In metres.
    n : int
        Points along each edge.

    Returns
    -------
    points : array, shape (n ** 3, 3)
        The grid.
    """
    check_number("side", side, 0, above=True)
    check_count("n", n, 2, 100)
    edge = np.linspace(-side / 2, side / 2, n)
    grid = np.stack(np.meshgrid(edge, edge, edge, indexing="ij"), axis=-1)
    return grid.reshape(-1, 3) + as_points(centre, "centre")


@dataclass(frozen=True)
class FieldModel:
    """A remnant field, or the field of a measured coil for 1 A.

    Attributes
    ----------
    terms : dict of float
        ``"Bx"``, ``"By"`` and ``"Bz"`` in T; ``"dBx/dy"``, ``"dBx/dz"``,
        ``"dBy/dz"``, ``"dBz/dz"`` and ``"(dBx/dx-dBy/dy)/2"`` in T/m; and higher
        orders such as ``"l=3,m=-2"``, as the rms on a sphere of 1 m. Terms that are
        left out are zero.
    centre : array-like, shape (3,)
        The point at which the field equals its uniform terms.
    residual : float
        The rms of what a fit left unexplained, in T.
    undetermined : list of str
        Terms that the measurement did not fix. Their values mean nothing alone.
    radius : float
        How far from the centre the model may be used.
    """

    terms: Mapping[str, float]
    centre: ArrayLike = (0.0, 0.0, 0.0)
    residual: float = 0.0
    undetermined: list[str] = field(default_factory=list)
    radius: float = np.inf

    def __post_init__(self) -> None:
        as_points(self.centre, "centre")
        if unknown := sorted(set(self.terms) - set(term_names(MAX_ORDER))):
            raise ValueError(
                f"Unknown terms {listed(unknown)}. Use {listed(term_names(2))}."
            )
        if not np.isfinite(list(self.terms.values())).all():
            raise ValueError("The terms must be finite numbers, in T and T/m.")

    @property
    def order(self) -> int:
        """The highest order among the terms."""
        return next(
            k for k in range(1, MAX_ORDER + 1) if set(self.terms) <= set(term_names(k))
        )

    def field(self, points: ArrayLike) -> FloatArray:
        """Return the field at points.

        Parameters
        ----------
        points : array-like, shape (n_points, 3)
            In metres.

        Returns
        -------
        field : array, shape (n_points, 3)
            In T.
        """
        return read_models([self], vector_coils(as_points(points))).reshape(-1, 3)


def read_models(models: list[FieldModel], probes: Coils) -> FloatArray:
    """Return what probes read of each model, shape (n_probes, n_models)."""
    bases: dict[tuple[bytes, int], FloatArray] = {}
    columns = []
    for model in models:
        centre, order = as_points(model.centre)[0], model.order
        if (
            reach := np.linalg.norm(probes.points - centre, axis=1).max()
        ) > model.radius:
            raise ValueError(
                f"A point is {reach:.2f} m from the centre of a field model that holds "
                f"within {model.radius:.2f} m. Approximate over a larger region."
            )
        if (key := (centre.tobytes(), order)) not in bases:
            bases[key] = term_fields(probes, centre, order)
        columns.append(
            bases[key] @ [model.terms.get(name, 0.0) for name in term_names(order)]
        )
    return np.transpose(columns)


def magnetometers(info: mne.Info) -> tuple[list[str], Coils]:
    """Return the good magnetometers that have a position, in the device frame."""
    picks = mne.pick_types(info, meg="mag", ref_meg="mag", exclude="bads")
    chs = [info["chs"][pick] for pick in picks]
    chs = [ch for ch in chs if np.isfinite(ch["loc"]).all() and ch["loc"][9:].any()]
    if not chs:
        raise ValueError(
            "There are no good magnetometers with a position and a direction."
        )
    return [ch["ch_name"] for ch in chs], channel_coils(chs)


def fit_terms(
    probes: Coils, values: FloatArray, centre: FloatArray, order: int
) -> FieldModel:
    """Fit by least squares, leaving at zero what the probes cannot see."""
    names = term_names(order)
    reach = np.linalg.norm(probes.points - centre, axis=1).max()
    if reach > 20:
        raise ValueError(
            f"A reading lies {reach:.0f} m from the centre. Check the length unit."
        )
    sizes = max(reach, 0.01) ** (harmonic_degrees(len(names)) - 1.0)
    design = term_fields(probes, centre, order) / sizes
    inverse = np.linalg.pinv(design, _VISIBLE)
    solution = inverse @ values
    resolved = np.diag(inverse @ design) > 1 - 1e-4
    return FieldModel(
        terms=dict(zip(names, (solution / sizes).tolist(), strict=True)),
        centre=centre,
        residual=float(np.sqrt(np.mean((design @ solution - values) ** 2))),
        undetermined=[
            name for name, known in zip(names, resolved, strict=True) if not known
        ],
    )


def fit_field(
    source: Any, *, order: int = 2, centre: ArrayLike = (0, 0, 0)
) -> FieldModel:
    """Fit the uniform field and its gradients to measurements.

    Parameters
    ----------
    source : path-like | Readings | Raw
        A table for :func:`read_field_table`, or its contents. Of a Raw, the mean of
        each good magnetometer outside BAD annotations is taken, in the device frame.
        It must hold the absolute field: not high-pass filtered, and with any offset
        that the sensors nulled on board added back.
    order : int
        1 is the three uniform terms, 2 adds the five gradients, and so on to 12.
    centre : array-like, shape (3,)
        The point to expand about, in metres.

    Returns
    -------
    model : FieldModel
        With the residual, and any terms that the measurement does not determine.
    """
    check_count("order", order, 1, MAX_ORDER)
    if isinstance(source, mne.io.BaseRaw):
        check_unprocessed(source.info)
        if applied_projectors(source.info):
            raise RuntimeError(
                "The recording has had MEG projectors applied, which remove the field "
                "that is to be measured. Read it again without applying them."
            )
        if source.info["highpass"] > 0:
            raise ValueError(
                f"The recording is high-pass filtered at {source.info['highpass']:g}"
                " Hz, so it lacks the static field. Use one recorded with DC coupling."
            )
        names, probes = magnetometers(source.info)
        values = np.asarray(measure(open_recording(source, names))[0].mean)
    else:
        readings = source if isinstance(source, Readings) else read_field_table(source)
        positions = as_points(readings.positions)
        values = np.asarray(readings.values, float)
        probes = point_coils(positions, as_points(readings.directions, "directions"))
        if not (
            values.shape == probes.normals.shape[:1] == positions.shape[:1]
            and np.isfinite(values).all()
        ):
            raise ValueError(
                "Each reading needs a position, a direction and a finite value."
            )
    model = fit_terms(probes, values, as_points(centre, "centre")[0], order)
    if model.undetermined:
        warn(
            f"The measurement does not determine {listed(model.undetermined)}. Measure "
            "at more places and along more directions, or lower the order."
        )
    return model
