"""Finding the helmet among an array's sensors, which may lie on the body too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.channels import names_where
from .._utils.linalg import unit_columns
from .._utils.log import listed
from .._utils.types import BoolArray, FloatArray

# From an infant's cap to the largest helmet. A patch of sensors that is nearly
# flat would otherwise put the centre metres away.
_HELMET_RADII = (0.04, 0.135)
# In metres: a helmet's sensors lie within the first of its sphere, and no farther than
# the second beyond it. A cap is smaller than the third across.
_SHELL, _OFF_HEAD, _ACROSS = 0.02, 0.06, 0.2
_N_TRIALS = 300
_BELOW = 0.3  # the sine of the angle under a helmet's equator at which the body begins
# A helmet has so many sensors at least, and their directions from its centre cancel to
# this share. Those of a hemisphere cancel to a half, and those of a patch hardly at
# all.
_LEAST_PLACES, _LEAST_COVERAGE = 6, 0.2
# An array that is flatter than this radius over such a width is on no head.
_FLATTEST, _WIDEST_PATCH = 0.15, 0.13
# No two sensors fit within this distance, let alone such a share of them.
_ONE_PLACE, _MOST_SHARED = 0.005, 0.1


def fit_sphere(points: FloatArray) -> tuple[FloatArray, float]:
    """Return the centre and radius that fit |p|² = 2 p·c + r² − |c|² best."""
    mean = points.mean(axis=0)
    local = points - mean
    design = np.c_[2 * local, np.ones(len(local))]
    solution = np.linalg.lstsq(design, np.sum(local**2, axis=1), rcond=None)[0]
    centre = solution[:3]
    return mean + centre, float(np.sqrt(solution[3] + centre @ centre))


def fit_helmet_sphere(positions: FloatArray) -> tuple[FloatArray, float]:
    """Fit a sphere of a head's size to sensors, ignoring a few far from the rest."""
    spread = cdist(positions, positions).mean(axis=1)
    core = positions[spread < 1.6 * np.median(spread)]
    centre, radius = fit_sphere(core)
    bounded = float(np.clip(radius, *_HELMET_RADII))
    middle = core.mean(axis=0)
    if bounded < radius:
        centre = middle + (centre - middle) * bounded / radius
    values, axes = np.linalg.eigh(np.cov(core.T))
    if values[0] < 1e-8 * values[-1]:
        # A flat array does not show its head's side; take that of the origin.
        bounded = 0.09
        centre = middle - bounded * np.copysign(1.0, middle @ axes[:, 0]) * axes[:, 0]
    return centre, bounded


def is_in_helmet(positions: FloatArray, points: FloatArray) -> BoolArray:
    """Tell whether points, of shape (..., 3), lie within an array of sensors."""
    centre, radius = fit_helmet_sphere(positions)
    gaps, nearest = KDTree(positions).query(points)
    walls = np.linalg.norm(positions[nearest] - centre, axis=-1)
    reach = np.linalg.norm(points - centre, axis=-1)
    return (gaps > 0.003) & (reach < np.where(gaps < 0.03, walls, radius))


class _Helmet(NamedTuple):
    centre: FloatArray
    radius: float
    n_places: int
    coverage: float

    def holds(self, positions: FloatArray) -> BoolArray:
        distances = np.linalg.norm(positions - self.centre, axis=1)
        return np.asarray(distances < self.radius + _OFF_HEAD)


def _places(positions: FloatArray) -> FloatArray:
    """Return one position for all the axes of each sensor."""
    first = [min(x) for x in KDTree(positions).query_ball_point(positions, _ONE_PLACE)]
    return np.asarray(positions[np.unique(first)])


def _on_sphere(places: FloatArray, centre: FloatArray, radius: float) -> _Helmet:
    distances = np.linalg.norm(places - centre, axis=1)
    is_on = (np.abs(distances - radius) < _SHELL) & (distances > 0)
    ways = (places - centre)[is_on] / distances[is_on, np.newaxis]
    coverage = 1 - np.linalg.norm(ways.sum(axis=0)) / len(ways) if len(ways) else 0.0
    return _Helmet(centre, radius, len(ways), float(coverage))


def _find_helmet(positions: FloatArray) -> _Helmet:
    """Return the sphere of a head's size that the most sensors surround."""
    places, rng = _places(positions), np.random.default_rng(0)
    best = _on_sphere(places, *fit_helmet_sphere(positions))
    if best.n_places > 0.9 * len(places) or len(places) < _LEAST_PLACES:
        return best
    # The sensors' order must not matter.
    places = places[np.lexsort(places.round(3).T)]
    trials, tree = [best], KDTree(places)
    for first in rng.integers(len(places), size=_N_TRIALS):
        near = sorted(tree.query_ball_point(places[first], _ACROSS))
        if len(near) >= _LEAST_PLACES:
            centre, radius = fit_sphere(places[rng.choice(near, 5, replace=False)])
            if _HELMET_RADII[0] < radius < _HELMET_RADII[1]:
                trials.append(_on_sphere(places, centre, radius))
    best = max(trials, key=lambda x: x.n_places * x.coverage)
    own = places[
        np.linalg.norm(places - best.centre, axis=1) < best.radius + 2 * _SHELL
    ]
    return _on_sphere(places, *fit_helmet_sphere(own)) if len(own) > 3 else trials[0]


def is_on_helmet(positions: FloatArray) -> BoolArray:
    """Tell which sensors lie around the head."""
    return _find_helmet(positions).holds(positions)


def is_below(helmet: FloatArray, others: FloatArray) -> BoolArray:
    """Tell which other sensors lie on the helmet's open side, where the body is."""
    centre = fit_helmet_sphere(helmet)[0]
    ways, up = unit_columns((others - centre).T), helmet.mean(axis=0) - centre
    return np.asarray(up @ ways < -_BELOW * np.linalg.norm(up))


def check_one_helmet(names: Sequence[str], locs: FloatArray, has_head: bool) -> None:
    """Refuse sensors that lie round two heads, or round none unless one is stated."""
    positions, axes = (
        locs[:, :3],
        locs[:, 9:] / np.c_[np.linalg.norm(locs[:, 9:], axis=1)],
    )
    remedy = (
        "Filter each helmet by itself, as raw.copy().pick(its_channels), with its own "
        "head position."
    )
    pairs = KDTree(positions).query_pairs(_ONE_PLACE, output_type="ndarray")
    pairs = pairs[np.abs(np.prod(axes[pairs], axis=1).sum(axis=1)) > 0.9]
    if len(np.unique(pairs)) > max(_MOST_SHARED * len(names), 4):
        first, second = (names[k] for k in min(pairs.tolist()))
        raise ValueError(
            f"{len(np.unique(pairs))} channels are at the same place as another, and "
            f"point the same way, as {first} and {second} do. So these are two "
            f"helmets, each in its own frame, or wrong positions. {remedy}"
        )
    is_on = (helmet := _find_helmet(positions)).holds(positions)
    if np.sum(~is_on) >= _LEAST_PLACES:
        other, rest = _find_helmet(positions[~is_on]), _places(positions[~is_on])
        is_apart = np.linalg.norm(other.centre - helmet.centre) > helmet.radius
        is_round = other.n_places >= max(_LEAST_PLACES + 2, 0.7 * len(rest))
        if is_apart and is_round and other.coverage > _LEAST_COVERAGE:
            raise ValueError(
                "The sensors lie round two heads: "
                f"{listed(names_where(names, is_on), 3)} round one, and "
                f"{listed(names_where(names, ~is_on), 3)} round the other. {remedy}"
            )
    if (
        has_head
        or helmet.coverage > _LEAST_COVERAGE
        or len(places := _places(positions)) < 4
    ):
        return
    is_flat = np.linalg.eigvalsh(np.cov(places.T))[0] < 0.002**2
    is_flat = is_flat or fit_sphere(places)[1] > _FLATTEST
    if is_flat and (width := cdist(places, places).max()) > _WIDEST_PATCH:
        raise ValueError(
            f"The sensors lie round no head: over {1e2 * width:.0f} cm they are too "
            "flat, as on a torso. The filter keeps only fields from within a head, and "
            "would remove a heart's or a fetus's. If they do lie over a head, give the "
            "recording its digitisation and its head position."
        )
