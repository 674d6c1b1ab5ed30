"""Where the brain's ongoing activity says that the head is.

From 4 to 45 Hz the data are modelled as the sensors' noise, and dipoles of even power
under the top of the skull. A pattern far above that model costs little, so that
rhythms, spikes and artefacts do not count. The likelihood is maximised over a shift of
the head.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from .._utils.linalg import gram, svd, unit_columns
from .._utils.threads import map_work
from .._utils.types import FloatArray, Span
from ..data.recording import Recording
from ..data.statistics import private_variance
from ..forward.coils import Coils
from ..forward.dipoles import current_dipole_basis
from ..forward.harmonics import spherical_basis
from ..forward.head import Head
from ..forward.helmet import fit_helmet_sphere, fit_sphere
from ..forward.sensors import Sensors, sensor_numbers
from .geometry import spread_out

_BAND, _BLOCK_SECONDS, _N_BLOCKS = (4.0, 45.0), 2.0, (5, 30)
_N_CHANNELS, _N_SOURCES = (30, 130), 200
# In metres: the sources' depths under the skull, and the lowest under its centre.
_DEPTHS, _LOWEST = (0.006, 0.035), 0.015
_DEEPER = (0.015, 0.06)
_OUTLYING = 3.0  # times the model's power
_MODEL_ERROR = 4e-4  # of the brain's mean power, in any direction
_STRONGEST = 4.0  # a source's power over the upper quartile of all
_LEAST_BRAIN = 0.3  # times the noise, in the brain's 20th component
# In metres: how far apart the likelihood is probed, and the longest step of the search.
_PROBE, _LONGEST_STEP, _N_STEPS = 0.007, 0.014, 6
# The estimate errs by 1 to 12 mm. An offset comes to be gross between these distances
# in metres, if it also gains so much in log-likelihood for each channel.
_GROSS, _GAIN = (0.013, 0.017), (0.025, 0.045)


class Offset(NamedTuple):
    """From the header's head to the one that the data show, in the head frame."""

    shift: FloatArray
    gain: float

    @property
    def distance(self) -> float:
        """Its length in metres."""
        return float(np.linalg.norm(self.shift))

    @property
    def grossness(self) -> float:
        """From 0 to 1, how surely the header is wrong."""
        return float(
            min(
                np.interp(self.distance, _GROSS, (0, 1)),
                np.interp(self.gain, _GAIN, (0, 1)),
            )
        )

    def describe(self) -> str:
        """Return the distance and the direction, in words."""
        ways = ("to the left", "to the right"), ("back", "forward"), ("down", "up")
        parts = [
            f"{1e3 * abs(x):.0f} mm {way[int(x > 0)]}"
            for x, way in zip(self.shift, ways, strict=True)
            if abs(x) > 0.003
        ]
        return (
            f"The brain's activity puts the head {1e3 * self.distance:.0f} mm from "
            "where "
            f'info["dev_head_t"] has it: {", ".join(parts)}.'
        )


def shifted(head: Head, shift: FloatArray) -> Head:
    """Return a head that lies elsewhere in its frame."""
    moved = {x: vars(head)[x] + shift for x in ("scalp", "skull", "centre")}
    return replace(head, **moved)


def upper_cortex(head: Head, lowest: float) -> FloatArray:
    """Return points spread over the skull, down to some metres under its centre."""
    top = head.skull[head.normalised(head.skull)[:, 2] * head.radius > -lowest]
    top = top[:: len(top) // (8 * _N_SOURCES) + 1]
    return np.asarray(top[spread_out(top, _N_SOURCES)])


@dataclass(frozen=True)
class _Likelihood:
    """That of one covariance, whose ``rows`` whiten the noise and ignore the room."""

    coils: Coils
    rows: FloatArray
    cov: FloatArray
    head: Head
    depths: tuple[float, float] = _DEPTHS

    @cached_property
    def _sources(self) -> FloatArray:
        top = upper_cortex(self.head, _LOWEST)
        depths = np.interp(0.618034 * np.arange(len(top)) % 1, (0, 1), self.depths)
        return np.asarray(top + (unit_columns((self.head.centre - top).T) * depths).T)

    @cached_property
    def _start(self) -> float:
        """A first guess at the power of the brain's 20th component."""
        return float(np.linalg.eigvalsh(self.cov)[-min(32, 3 * len(self.cov) // 4)])

    def fit(self, shift: FloatArray) -> tuple[float, float]:
        """Return the cost for each channel, and the brain's power over the noise."""
        places, centre = self._sources + shift, self.head.centre + shift
        leads = self.rows @ current_dipole_basis(self.coils, places, centre)
        # A head that is far off has sources among the sensors, which outweigh all.
        powers = np.sum(leads**2, axis=0).reshape(-1, 3).sum(axis=1)
        excess = np.maximum(powers / (_STRONGEST * np.quantile(powers, 0.75)), 1)
        shape, axes = np.linalg.eigh(gram(leads / np.repeat(np.sqrt(excess), 3)))
        shape = (shape.clip(0) + _MODEL_ERROR * shape.mean()) / shape[-20]
        cov, brain, noise = axes.T @ self.cov @ axes, self._start, 1.0
        for _ in range(4):
            total, share = (
                brain * shape + noise,
                brain * shape / (brain * shape + noise),
            )
            ratios, mixtures = np.linalg.eigh(cov / np.sqrt(np.outer(total, total)))
            seen = mixtures**2 @ np.where(ratios < _OUTLYING, ratios, 1)
            brain *= np.average(seen, weights=share) ** 1.3
            noise *= np.average(seen, weights=1 - share)
        beyond = np.log(np.maximum(ratios / _OUTLYING, 1))
        costs = np.log(total) + np.minimum(ratios, _OUTLYING) + beyond
        return float(costs.mean()), brain / noise

    def cost(self, shift: FloatArray) -> float:
        return self.fit(shift)[0]

    def _newton_step(self, shift: FloatArray) -> FloatArray:
        """Return a step towards the least cost."""
        axes, pairs = np.eye(3), np.triu_indices(3, 1)
        probes = np.r_[0 * axes[:1], axes, -axes, axes[pairs[0]] + axes[pairs[1]]]
        costs = map_work(self.cost, list(shift + _PROBE * probes), "Finding the head")
        ahead, behind, across = np.reshape(costs[1:], (3, 3)) - costs[0]
        slope, bends = (ahead - behind) / 2, np.diag(ahead + behind)
        bends[pairs] = across - ahead[pairs[0]] - ahead[pairs[1]]
        values, ways = np.linalg.eigh(bends, "U")
        # Far from the head, the cost is no longer convex.
        least = np.linalg.norm(slope) * _PROBE / _LONGEST_STEP + 1e-12
        return np.asarray(-_PROBE * ways @ (ways.T @ slope / np.maximum(values, least)))

    def search(self) -> tuple[FloatArray, float]:
        """Return the likeliest shift, and the cost of none."""
        # From far off no slope leads to the head, which is near the helmet's middle.
        some = self.coils.points[:: 1 + len(self.coils.points) // _N_SOURCES]
        middle = fit_helmet_sphere(some)[0] - fit_sphere(self._sources)[0]
        stated = self.cost(np.zeros(3))
        shift = middle if self.cost(middle) < stated else np.zeros(3)
        for _ in range(_N_STEPS):
            shift = shift + (step := self._newton_step(shift))
            if np.linalg.norm(step) < _PROBE:
                break
        return shift, stated


def _band_covariance(recording: Recording, rows: FloatArray) -> FloatArray | None:
    """Return that of some blocks, of which a loud one counts as a usual one."""
    length = round(_BLOCK_SECONDS * recording.sfreq)
    n_fft = next_fast_len(length, real=True)
    freqs = np.fft.rfftfreq(n_fft, 1 / recording.sfreq)
    is_in = (freqs >= _BAND[0]) & (freqs <= _BAND[1])
    spans = [
        x for x in recording.excerpt(_N_BLOCKS[1], length) if x[1] - x[0] > 0.9 * length
    ]
    if len(spans) < _N_BLOCKS[0] or recording.sfreq < 2 * _BAND[1]:
        return None

    def spectra(span: Span) -> FloatArray:
        steps = np.diff(rows @ recording.good(*span))  # or drifts would leak in
        own = np.fft.rfft(steps * np.hanning(steps.shape[1]), n_fft)[:, is_in]
        return np.asarray(np.c_[own.real / freqs[is_in], own.imag / freqs[is_in]])

    parts = map_work(spectra, spans, "Finding the head")
    cov = sum(map(gram, parts))
    if not np.all(np.diag(cov) > 0):
        return None
    precision = np.linalg.inv(cov + 1e-9 * np.diag(np.diag(cov)))
    powers = np.array([np.vdot(x, precision @ x) for x in parts])
    weights = 1 / np.maximum(powers, np.median(powers))
    return np.asarray(sum(w * gram(x) for w, x in zip(weights, parts, strict=True)))


def _some_channels(sensors: Sensors) -> FloatArray:
    """Return rows that pick whole good sensors from all over the head."""
    is_used = ~sensors.is_reference[sensors.good]
    chs = [x for x, y in zip(sensors.chs, sensors.good, strict=True) if y]
    numbers = sensor_numbers(chs)
    firsts = np.unique(numbers[is_used], return_index=True)[1]
    firsts = np.flatnonzero(is_used)[firsts]
    count = round(len(firsts) * min(_N_CHANNELS[1] / is_used.sum(), 1))
    chosen = firsts[spread_out(np.array([chs[k]["loc"][:3] for k in firsts]), count)]
    return np.eye(len(chs))[np.isin(numbers, numbers[chosen]) & is_used]


def find_offset(
    recording: Recording,
    sensors: Sensors,
    pose: FloatArray,
    head: Head,
) -> Offset | None:
    """Return the head's offset, unless the data are too few or hold no brain."""
    picking = _some_channels(sensors)
    to_scaled = picking @ sensors.to_scaled(recording.names)
    if (
        len(picking) < _N_CHANNELS[0]
        or (cov := _band_covariance(recording, to_scaled)) is None
    ):
        return None
    coils = sensors.actual.mixed(picking @ np.eye(len(sensors.good))[sensors.good])
    coils, weights = coils.moved(pose).simplified(), private_variance(cov) ** -0.5
    room = weights[:, np.newaxis] * spherical_basis(
        coils, head.centre, 2, internal=False
    )
    room = unit_columns(room[:, 3 * (not sensors.sees_uniform) :])
    rows = (
        svd(np.eye(len(room)) - room @ np.linalg.pinv(room))[0][:, : -room.shape[1]].T
        * weights
    )
    model = _Likelihood(coils, rows, rows @ cov @ rows.T, head)
    shift, stated = model.search()
    least, brain = model.fit(shift)
    if brain < _LEAST_BRAIN:
        return None
    # A brain that is active further down looks like a head that sits lower.
    deeper = replace(model, depths=_DEEPER).cost(np.zeros(3))
    return Offset(shift, min(stated, deeper) - least)
