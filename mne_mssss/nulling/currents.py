"""The currents that cancel a field (McPherson 2025, eq. 5.11, 5.13 and 5.14)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import lsq_linear

from .._utils.arguments import check_count, check_number
from .._utils.linalg import column_norms
from .._utils.log import warn
from .._utils.types import FloatArray, IntArray
from ..forward.coils import Coils, vector_coils
from ..forward.room import BASIC_TERMS, term_fields
from .remnant import (
    MAX_ORDER,
    FieldModel,
    as_points,
    cube_points,
    fit_terms,
    magnetometers,
    read_models,
)
from .wires import Coil, Walls

# Coils that do almost the same would otherwise fight with large currents.
_DAMPING = 1e-4
_UNREACHED = 0.5
_GRADIENT_STEP = 1e-3


@dataclass(frozen=True)
class Solution:
    """Currents, and what they leave.

    Attributes
    ----------
    currents : array, shape (n_coils,)
        In A, within the limit.
    remaining : array, shape (n_points, 3) | (n_sensors,)
        The field that is left, in T.
    turns_needed : array of int, shape (n_coils,)
        The turns with which each coil could do its best within the current limit.
        A measured coil counts as having one.
    unreachable : list of str
        The uniform and gradient terms of which the coils leave over half, whatever
        the currents.
    """

    currents: FloatArray
    remaining: FloatArray
    turns_needed: IntArray
    unreachable: list[str] = field(default_factory=list)

    @property
    def largest(self) -> float:
        """The largest magnitude of the remaining field, in T."""
        rows = self.remaining.reshape(len(self.remaining), -1)
        return float(np.linalg.norm(rows, axis=1).max())


def _damped(responses: FloatArray) -> tuple[FloatArray, FloatArray]:
    norms = column_norms(responses)
    # A coil that the probes cannot see must not be scaled up from rounding.
    norms = np.maximum(norms, 1e-6 * norms.max())
    return np.vstack([responses / norms, _DAMPING * np.eye(len(norms))]), norms


def solve_currents(
    responses: ArrayLike,
    readings: ArrayLike,
    *,
    max_current: ArrayLike | None = None,
    turns: ArrayLike = 1,
) -> Solution:
    """Cancel measured readings with measured coil responses.

    Parameters
    ----------
    responses : array-like, shape (n_readings, n_coils)
        The change in each reading for 1 A in each coil.
    readings : array-like, shape (n_readings,)
        The readings with the coils off.
    max_current : float | array-like, shape (n_coils,) | None
        The limit in A.
    turns : int | array-like, shape (n_coils,)
        The turns that the coils have now.

    Returns
    -------
    solution : Solution
        Without geometry, its list of unreachable terms is empty.
    """
    matrix, values = np.asarray(responses, float), np.asarray(readings, float)
    if matrix.ndim != 2 or not matrix.size or values.shape != matrix.shape[:1]:
        raise ValueError(
            "responses needs a row for each reading, and a column for each coil."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("A response or reading is not finite. Is a point on a wire?")
    limits = np.asarray(np.inf if max_current is None else max_current, float)
    if limits.shape not in ((), matrix.shape[1:]) or not np.all(limits > 0):
        raise ValueError(
            "max_current must be positive: one limit, or one for each coil."
        )
    design, norms = _damped(matrix)
    # The solver's tolerances are absolute, and fields are of the order of 10⁻⁷.
    size = np.linalg.norm(values) or 1.0
    target, bounds = np.r_[-values / size, np.zeros(len(norms))], limits * norms / size
    free = np.linalg.lstsq(design, target, rcond=None)[0]
    bounded = free
    if np.any(np.abs(free) > bounds):
        bounded = lsq_linear(design, target, (-bounds, bounds), "bvls", tol=1e-14).x
    currents = np.clip(bounded * size / norms, -limits, limits)
    needed = np.ceil(np.abs(free) / bounds * np.asarray(turns) - 1e-9).clip(min=1)
    return Solution(currents, values + matrix @ currents, needed.astype(int))


def _gradient_probes(probes: Coils, length: float) -> list[Coils]:
    """Return probes for each reading's derivative along x, y and z, times a length."""
    weight = sparse.eye_array(probes.weights.shape[0]) * length / (2 * _GRADIENT_STEP)
    return [
        replace(probes, points=probes.points + step)
        .mixed(weight)
        .plus(replace(probes, points=probes.points - step).mixed(-weight))
        for step in _GRADIENT_STEP * np.eye(3)
    ]


class CoilSystem:
    """The coils of one room.

    Parameters
    ----------
    coils : list of Coil | FieldModel
        A :class:`Coil` is modelled. A :class:`FieldModel` is a measured coil: the
        change in the field for 1 A, walls included.
    walls : Walls | None
        The mu-metal around the modelled coils.
    """

    def __init__(
        self, coils: Sequence[Coil | FieldModel], walls: Walls | None = None
    ) -> None:
        if not coils or not all(isinstance(coil, Coil | FieldModel) for coil in coils):
            raise TypeError(
                "coils must be a list of Coil or FieldModel, with at least one."
            )
        self._coils, self._walls = list(coils), walls
        self._turns = [getattr(coil, "turns", 1) for coil in coils]

    def _responses(self, probes: Coils) -> FloatArray:
        responses = np.empty((probes.weights.shape[0], len(self._coils)))
        models = {k: x for k, x in enumerate(self._coils) if isinstance(x, FieldModel)}
        if models:
            responses[:, list(models)] = read_models(list(models.values()), probes)
        if len(models) < len(self._coils):
            if self._walls is not None:  # before sorting them, which takes long
                self._walls._check_count(len(probes.points) // 3)
            places, index = np.unique(probes.points, axis=0, return_inverse=True)
            for column, coil in enumerate(self._coils):
                if isinstance(coil, Coil):
                    vectors = coil.field(places, self._walls)[index.ravel()]
                    responses[:, column] = probes.weights @ np.sum(
                        vectors * probes.normals, 1
                    )
        return responses

    def field(self, points: ArrayLike, currents: ArrayLike) -> FloatArray:
        """Return the field of all the coils together.

        Parameters
        ----------
        points : array-like, shape (n_points, 3)
            In metres.
        currents : array-like, shape (n_coils,)
            In A.

        Returns
        -------
        field : array, shape (n_points, 3)
            In T.
        """
        if np.shape(currents) != (len(self._coils),):
            raise ValueError(
                f"Pass one current for each of the {len(self._coils)} coils."
            )
        responses = self._responses(vector_coils(as_points(points)))
        return (responses @ np.asarray(currents, float)).reshape(-1, 3)

    def solve(
        self,
        remnant: FieldModel,
        at: Any,
        *,
        pose: ArrayLike | None = None,
        max_current: ArrayLike | None = None,
        gradient_length: float = 0.0,
    ) -> Solution:
        """Find the currents that leave the least field.

        Parameters
        ----------
        remnant : FieldModel
            The field with the coils off.
        at : array-like, shape (n_points, 3) | Info
            Points at which all three components count, such as :func:`cube_points`,
            or an array whose good magnetometers count.
        pose : array-like, shape (4, 4) | None
            The transform from the frame of ``at`` to the room's.
        max_current : float | array-like, shape (n_coils,) | None
            The limit in A.
        gradient_length : float
            Adds rows for the gradients, weighted as the change in field over this
            many metres. 0 leaves them out.

        Returns
        -------
        solution : Solution
            The currents and what they leave.
        """
        check_number("gradient_length", gradient_length, 0)
        if remnant.undetermined:
            warn(
                f"The remnant field's {', '.join(remnant.undetermined)} were not"
                " measured, and may remain."
            )
        is_array = isinstance(at, mne.Info)
        probes = magnetometers(at)[1] if is_array else vector_coils(as_points(at, "at"))
        if pose is not None:
            if np.shape(pose) != (4, 4):
                raise ValueError(
                    'pose must be a 4 × 4 matrix, such as transform["trans"].'
                )
            probes = probes.moved(np.asarray(pose, float))
        gradients = _gradient_probes(probes, gradient_length) if gradient_length else []
        sets = [probes, *gradients]
        responses = np.vstack([self._responses(x) for x in sets])
        readings = np.vstack([read_models([remnant], x) for x in sets])[:, 0]
        solution = solve_currents(
            responses, readings, max_current=max_current, turns=self._turns
        )

        count = probes.weights.shape[0]
        terms = term_fields(probes, probes.points.mean(axis=0), 2)
        design = _damped(responses[:count])[0]
        left = terms - design[:count] @ np.linalg.pinv(design)[:, :count] @ terms
        missed = np.linalg.norm(left, axis=0) > _UNREACHED * column_norms(terms)
        remaining = solution.remaining[:count]
        return replace(
            solution,
            remaining=remaining if is_array else remaining.reshape(-1, 3),
            unreachable=[
                name for name, lost in zip(BASIC_TERMS, missed, strict=True) if lost
            ],
        )

    def approximated(
        self, radius: float, centre: ArrayLike = (0, 0, 0), *, order: int = 8
    ) -> "CoilSystem":
        """Return a system that solves in milliseconds, for a helmet that moves.

        Each coil's field, walls included, is fitted once by harmonics in a sphere.

        Parameters
        ----------
        radius : float
            Of the sphere that the sensors will stay in. It must be well clear of
            the wires.
        centre : array-like, shape (3,)
            Its centre.
        order : int
            The order of the harmonics, up to 12.

        Returns
        -------
        system : CoilSystem
            It refuses points outside the sphere.
        """
        check_number("radius", radius, 0, above=True)
        check_count("order", order, 2, MAX_ORDER)
        middle, grid = as_points(centre, "centre")[0], cube_points(2.0, n=order)
        # A harmonic field is fixed by its values on the boundary.
        shell = grid[np.abs(grid).max(axis=1) > 0.999]
        probes = vector_coils(
            middle + radius * shell / np.linalg.norm(shell, axis=1, keepdims=True)
        )
        models = []
        for index, values in enumerate(self._responses(probes).T):
            model = fit_terms(probes, values, middle, order)
            if (error := model.residual / (np.sqrt(np.mean(values**2)) or 1.0)) > 0.01:
                warn(
                    f"Coil {index} is approximated to only {100 * error:.0f} % at the "
                    "sphere's edge. Lower the radius, or raise the order."
                )
            models.append(replace(model, radius=radius))
        system = CoilSystem(models)
        system._turns = self._turns
        return system
