"""How worn sensors respond to the room's field as they move through it.

The room's field is a sum of harmonics, which the helmet's pose turns into a field b at
each sensor. A channel reads that with its own errors of gain, direction, position and
delay, and with terms in b², b³ and b⁴. Those numbers are fitted to each channel under
physical priors, by generalised least squares, so that the room's interference and the
brain count as correlated noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.fft import dct
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dtrtri
from scipy.ndimage import uniform_filter1d

from .._utils.linalg import unit_columns
from .._utils.types import Channels, FloatArray
from ..forward.coils import point_coils
from ..forward.patterns import n_harmonics
from ..forward.room import term_fields
from .helmet_path import ORDER, Mounting

FIT_RATE, _HIGHEST = 30.0, 10.0  # Hz; the fit's sampling rate, and its band
_N_ROUNDS = 5
_OUTLIER = 8.0  # standard deviations
_PRODUCTS = [
    *combinations_with_replacement(range(3), 2),
    *combinations_with_replacement(range(3), 3),
    *((0, 1, k, k) for k in range(3)),  # the leak between the other two axes saturates
]
PRIORS = np.r_[
    [0.05] * 3, [0.003] * 3, 5e-4, [15e-9 ** (1 - len(x)) for x in _PRODUCTS]
]
_N_LINEAR = 6
_ROOM_PRIOR = 3e-8  # T, T/m and so on
# How far one round may move each parameter of the mounting, in radians, m and s.
_LARGEST_STEPS = np.repeat([0.1, 0.1, 0.02], [3, 3, 2])


def local_fields(chs: Channels, centre: FloatArray) -> FloatArray:
    """Return each term's field along a channel's axes, and the slopes of the last.

    The shape is (n_channels, 6, n_terms).
    """
    locs = np.array([ch["loc"] for ch in chs])
    axes = unit_columns(locs[:, 3:].reshape(-1, 3).T).T.reshape(-1, 3, 3)

    def field(axis: int, shift: FloatArray | float = 0.0) -> FloatArray:
        return term_fields(
            point_coils(locs[:, :3] + shift, axes[:, axis]), centre, ORDER
        )

    slopes = [
        (field(2, 1e-4 * x) - field(2, -1e-4 * x)) / 2e-4 for x in axes.swapaxes(0, 1)
    ]
    return np.stack([*map(field, range(3)), *slopes], axis=1)


def _regressors(
    local: FloatArray, terms: FloatArray, rate: float
) -> Iterator[FloatArray]:
    """Yield each of the channels' terms, of shape (n_channels, n_frames)."""
    b = local[:, :3].swapaxes(0, 1) @ terms.T
    yield from b
    yield from local[:, 3:].swapaxes(0, 1) @ terms.T
    yield rate * np.gradient(b[2], axis=1)
    for first, *others in _PRODUCTS:
        yield b[first] * np.prod(b[others], axis=0)


def modelled_readings(
    local: FloatArray, responses: FloatArray, terms: FloatArray, rate: float
) -> FloatArray:
    """Return what the channels read in some frames, given the field's terms."""
    total = local[:, 2] @ terms.T
    for response, regressor in zip(
        responses.T, _regressors(local, terms, rate), strict=True
    ):
        total += response[:, np.newaxis] * regressor
    return total


def reading_slopes(
    local: FloatArray, responses: FloatArray, terms: FloatArray, changes: FloatArray
) -> FloatArray:
    """Return what the channels read of small changes of the terms, in each frame.

    ``changes`` are the changes' fields, laid out as ``local`` is.
    """
    b = local[:, :3].swapaxes(0, 1) @ terms.T
    gains = np.zeros_like(b)
    for axes, response in zip(_PRODUCTS, responses.T[-len(_PRODUCTS) :], strict=True):
        for k, axis in enumerate(axes):
            gains[axis] += response[:, np.newaxis] * np.prod(b[np.delete(axes, k)], 0)
    reads = changes[:, 2] + np.einsum("ci,cik->ck", responses[:, :_N_LINEAR], changes)
    more = np.einsum("jct,cjk->tck", gains, changes[:, :3], optimize=True)
    return np.asarray(reads + more)


def group_means(values: FloatArray, count: int) -> FloatArray:
    """Return the means of consecutive groups of rows."""
    whole = values[: len(values) // count * count]
    return whole.reshape(-1, count, *values.shape[1:]).mean(axis=1)


def _precision(rows: FloatArray) -> FloatArray:
    cov = rows.T @ rows / len(rows)
    floor = np.median(np.linalg.eigvalsh(cov)[-len(rows) :]) * len(cov) / len(rows)
    return np.linalg.inv(cov + (floor + 1e-40) * np.eye(len(cov)))


def _without_jumps(parts: Sequence[FloatArray]) -> list[FloatArray]:
    """Return stretches without the steps that single channels make by themselves."""
    steps = np.vstack([np.diff(x, axis=0, prepend=x[:1]) for x in parts])
    for _ in range(3):
        precision = _precision(steps)
        own = steps @ precision / np.diag(precision)
        scores = np.abs(own) / (1.48 * np.median(np.abs(own), axis=0) + 1e-30)
        rows = np.flatnonzero(scores.max(axis=1) > _OUTLIER)
        worst = (own[rows] ** 2 * np.diag(precision)).argmax(axis=1)
        steps[rows, worst] -= own[rows, worst]
    return [
        x.cumsum(axis=0) for x in np.split(steps, np.cumsum(list(map(len, parts)))[:-1])
    ]


class ResponseFit:
    """The room's field, the mounting, and each channel's response, fitted in rounds."""

    def __init__(
        self,
        mounting: Mounting,
        room: FloatArray,
        times: Sequence[FloatArray],
        count: int,
    ) -> None:
        self.mounting, self._times, self._count = mounting, times, count
        self.room = np.pad(room, (0, n_harmonics(ORDER) - len(room)))
        self._rate = 1 / (times[0][1] - times[0][0]) / count
        # The products are taken about the mean field, which keeps them small.
        self.zero = mounting.terms(np.hstack(times), self.room[:, np.newaxis]).mean(
            axis=0
        )[:, 0]
        self._kept = [
            min(round(2 * _HIGHEST / self._rate * (len(x) // count)), len(x) // count)
            for x in times
        ]

    def _spectra(self, parts: Sequence[FloatArray]) -> FloatArray:
        """Return the cosine transforms of stretches, in the band, less the mean."""
        pairs = zip(parts, self._kept, strict=True)
        return np.concatenate(
            [dct(x, axis=0, norm="ortho")[1:kept] for x, kept in pairs]
        )

    def _whitening(self, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the weight of each frequency, and the channels' precision matrix."""
        weights = np.ones(len(residual))
        for _ in range(2):
            precision = _precision(residual * weights[:, np.newaxis])
            powers = np.sum(residual @ precision * residual, axis=1)
            parts = np.split(powers, np.cumsum(np.subtract(self._kept, 1))[:-1])
            weights = np.hstack([uniform_filter1d(x, 5) for x in parts]) ** -0.5
        return weights, _precision(residual * weights[:, np.newaxis])

    def _slopes(
        self, block: int, local: FloatArray, responses: FloatArray, terms: FloatArray
    ) -> FloatArray:
        """Return how a block's readings change with the room and the mounting."""
        times, room = (
            group_means(self._times[block], self._count),
            self.room[:, np.newaxis],
        )
        by_room = self.mounting.terms(times, _ROOM_PRIOR * np.eye(len(room)))
        now, parameters = by_room @ room / _ROOM_PRIOR, self.mounting.parameters
        moved = (
            replace(self.mounting, parameters=parameters + 1e-3 * x)
            for x in np.diag(_LARGEST_STEPS)
        )
        of_terms = np.dstack(
            [by_room, *(1e3 * (x.terms(times, room) - now) for x in moved)]
        )
        # The room's interference hides the linear part, so the products tell the most.
        reads = reading_slopes(local, responses, terms, local)
        return np.asarray(
            dct(reads @ of_terms, axis=0, norm="ortho")[1 : self._kept[block]]
        )

    def responses(
        self, local: FloatArray, data: Sequence[FloatArray], is_first: bool
    ) -> FloatArray:
        """Return some channels' coefficients; the first group also refines the rest."""
        responses = np.zeros((len(local), len(PRIORS)))
        means, priors = np.zeros(len(PRIORS)), PRIORS.copy()
        for turn in range(_N_ROUNDS):
            terms = [
                self.mounting.terms(x, self.room[:, np.newaxis])[..., 0] - self.zero
                for x in self._times
            ]
            terms = [group_means(x, self._count) for x in terms]
            left = [
                y - modelled_readings(local, responses, x, self._rate).T
                for x, y in zip(terms, data, strict=True)
            ]
            residual = self._spectra(_without_jumps(left) if turn else left)
            weights, precision = self._whitening(residual)
            regressors = self._spectra(
                [
                    np.stack([*_regressors(local, x, self._rate)], -1).swapaxes(0, 1)
                    for x in terms
                ]
            )
            regressors *= weights[:, np.newaxis, np.newaxis] * priors
            white = weights[:, np.newaxis] * residual @ precision
            # The unknowns are in units of their priors, which so add the identity.
            flat, size = regressors.reshape(len(regressors), -1), responses.size
            normal: FloatArray = (flat.T @ flat).reshape(
                *responses.shape, *responses.shape
            )
            normal *= precision[:, np.newaxis, :, np.newaxis]
            normal = normal.reshape(size, size)
            pull = (
                np.einsum("tci,tc->ci", regressors, white)
                - (responses - means) / priors
            ).ravel()
            if is_first:
                n_shared = len(self.room) + len(_LARGEST_STEPS)
                across, shared = (
                    np.zeros((size, n_shared)),
                    np.zeros((n_shared, n_shared)),
                )
                on_shared = -np.r_[self.room / _ROOM_PRIOR, 0 * _LARGEST_STEPS]
                limits = np.cumsum([0, *np.subtract(self._kept, 1)])
                for block, rows in enumerate(map(slice, limits, limits[1:])):
                    slopes = self._slopes(block, local, responses, terms[block])
                    slopes *= weights[rows, np.newaxis, np.newaxis]
                    weighted = precision @ slopes
                    across += (
                        regressors[rows].transpose(1, 2, 0) @ weighted.swapaxes(0, 1)
                    ).reshape(size, -1)
                    shared += np.tensordot(slopes, weighted, ((0, 1), (0, 1)))
                    on_shared += np.tensordot(white[rows], slopes)
                normal = np.block([[normal, across], [across.T, shared]])
                pull = np.r_[pull, on_shared]
            normal[np.diag_indices_from(normal)] += 1
            factor = cho_factor(
                normal.T, lower=True, overwrite_a=True, check_finite=False
            )
            step = cho_solve(factor, pull, check_finite=False)
            responses += priors * step[:size].reshape(responses.shape)
            if is_first:
                self.room = self.room + _ROOM_PRIOR * step[size : size + len(self.room)]
                change = _LARGEST_STEPS * step[size + len(self.room) :].clip(-1, 1)
                self.mounting = replace(
                    self.mounting, parameters=self.mounting.parameters + change
                )
            if 0 < turn < _N_ROUNDS - 1:
                # The sensors tell how alike they are, by MacKay's evidence update.
                inverse = np.tril(dtrtri(factor[0], lower=True, overwrite_c=True)[0])
                unknown = np.einsum("ij,ij->j", inverse, inverse)[:size].reshape(
                    responses.shape
                )
                known = np.sum(1 - unknown, axis=0) + 1
                change = np.sum(responses - means, axis=0) / known
                means[_N_LINEAR:] += change[_N_LINEAR:]
                priors = np.sqrt(
                    (np.sum((responses - means) ** 2, axis=0) + priors**2) / known
                )
        return responses
