"""Amplitudes of coils whose voltages were not recorded, from their frequencies alone.

A sine wave of unknown phase gives each coil's field but for its sign. The header's
rough positions then tell the signs: some pose of the coils must explain them all.
"""

from itertools import product

import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from .._utils.linalg import unit_columns
from .._utils.types import FloatArray
from ..data.recording import Recording
from .driven_coils import (
    Amplitudes,
    common_phases,
    measure_amplitudes,
    read_frequencies,
    read_gates,
    window_length,
)
from .known_coils import KnownCoils

# A window in which a coil is weaker than this share of its usual size holds its edge.
_FULL = 0.97
_REACH, _N_STARTS, _MOST_SENSORS = 0.12, 12, 120
_LEAST_EXPLAINED = 0.7


def sine_drives(
    raw: BaseRaw, frequencies: ArrayLike | None, trigger: str | None, n_coils: int
) -> tuple[FloatArray, FloatArray | None]:
    """Return each coil's frequency, and with a trigger a sine wave during its turns."""
    hertz = read_frequencies(frequencies, raw.info["sfreq"])
    if len(hertz) != n_coils and (trigger is None or len(hertz) > 1):
        raise ValueError(
            f"There are {n_coils} coils. Pass a frequency for each, or one frequency "
            "together with a trigger that rises at each coil's start."
        )
    hertz = np.broadcast_to(hertz, n_coils).copy()
    if trigger is None:
        return hertz, None
    waves = np.sin(2 * np.pi * np.outer(hertz, raw.times))
    return hertz, waves * read_gates(raw, trigger, n_coils)


def _steady(found: Amplitudes) -> Amplitudes:
    """Return the windows in which a coil sounds throughout, in one phase."""
    values, is_full = found.values.copy(), np.zeros(len(found.coils), bool)
    for own in np.equal.outer(np.unique(found.coils), found.coils):
        values[own] = common_phases(values[own], found.variances[own].clip(0, 1))
        weights = 1 / np.median(found.variances[own], axis=0).clip(1e-60)
        sizes = np.sqrt(values[own].real ** 2 @ weights)
        is_full[own] = sizes >= _FULL * np.median(sizes[sizes >= 0.9 * sizes.max()])
    return Amplitudes._make(x[is_full] for x in found._replace(values=values))


def _signs(coils: KnownCoils, fields: FloatArray, locs: FloatArray) -> FloatArray:
    """Return the signs with which some pose of the coils gives fields, as columns."""
    some = np.linspace(0, len(locs) - 1, min(len(locs), _MOST_SENSORS)).astype(int)
    places, axes = locs[some, :3] - locs[some, :3].mean(axis=0), locs[some, 9:]
    middle = coils.table[:, :3].mean(axis=0) * coils.are_dipoles

    def compressed(values: FloatArray) -> FloatArray:
        # The nearest sensors would outweigh all others, and narrow the optimum.
        return unit_columns(np.sign(values) * np.sqrt(np.abs(values)))

    measured = compressed(fields[some])

    def cosines(pose: FloatArray) -> FloatArray:
        turn = Rotation.from_rotvec(pose[:3]).as_matrix()
        own = coils.fields(places @ turn.T + pose[3:] + middle)
        model = np.einsum("pck,pk->pc", own, axes @ turn.T)
        return np.asarray(np.sum(compressed(model) * measured, axis=0))

    shifts = _REACH * np.array(list(product((-1, 0, 1), repeat=3)))
    turns = Rotation.create_group("I").as_rotvec()
    poses = [
        np.r_[a, b]
        for a in turns
        for b in (shifts if coils.are_dipoles else shifts[13:14])
    ]
    poses.sort(key=lambda x: -np.sum(cosines(x) ** 2))
    fits = (
        least_squares(
            lambda x: np.sqrt(1.01 - cosines(x) ** 2),
            x,
            x_scale=np.repeat([1, 0.1], 3),
            ftol=1e-4,
            max_nfev=60,
        )
        for x in poses[:_N_STARTS]
    )
    best = cosines(min(fits, key=lambda x: x.cost).x)
    if np.median(best**2) < _LEAST_EXPLAINED:
        raise ValueError(
            "The header's positions do not explain the coils' fields, so their signs "
            "are unknown. Check the coils' order against the frequencies, or record "
            "the voltages and pass them as drive."
        )
    return np.sign(best)


def measure_undriven(
    recording: Recording,
    coils: KnownCoils,
    hertz: FloatArray,
    gated: FloatArray | None,
    volts: float,
) -> Amplitudes:
    """Return what ``measure_amplitudes`` would, had the voltages been recorded."""
    locs = np.array([recording.info["chs"][k]["loc"] for k in recording.picks])
    is_placed = np.isfinite(locs).all(axis=1) & locs[:, 9:].any(axis=1)
    if is_placed.mean() < 0.5:
        raise ValueError(
            "Frequencies leave each coil's sign open, and only rough positions of the "
            "sensors can tell it. Apply the helmet's table first, or pass drive."
        )
    if gated is None:
        found = measure_amplitudes(recording, hertz)
    else:
        # Short windows, so that some lie wholly within each turn.
        length = window_length(hertz.min(keepdims=True), recording.sfreq, 0.0)
        found = measure_amplitudes(recording, hertz, gated, exactly=length)
    found = _steady(found)
    if len(np.unique(found.coils)) < len(hertz):
        raise ValueError("Some coil has no turn outside BAD annotations. Remove them.")
    fields = [found.values.real[found.coils == k].mean(0) for k in range(len(hertz))]
    signs = _signs(coils, np.transpose(fields)[is_placed], locs[is_placed])
    return found._replace(
        volts=np.full(len(found.coils), volts),
        spreads=found.spreads / volts**2,
        values=found.values * signs[found.coils, np.newaxis] / volts,
        distortions=found.distortions / volts**2,
    )
