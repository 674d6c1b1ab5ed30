"""The components of ``method="auto"``, one by one."""

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

from .._utils.channels import find_names, names_where
from .._utils.types import Data, FloatArray
from ..operator.editing import Picks, choose_components, waveform_rows
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..streaming.output import readable
from ..streaming.recording import Recording, open_recording
from ..streaming.spans import blocks
from .axes import UserAxes, finish, get_axes
from .excerpt import take_excerpt
from .maps import draw_map, sensor_maps

_N_SHOWN = 8
# A time course is drawn as the range within each of this many stretches.
_N_STRETCHES = 2000


def _courses(recording: Recording, rows: FloatArray) -> tuple[FloatArray, ...]:
    """Return times with the waveforms' ranges, and frequencies with their spectra."""
    sfreq, step = recording.sfreq, -(-recording.n_times // _N_STRETCHES)
    spans = blocks(recording.clean, step * int(np.ceil(4 * sfreq / step)))
    length = min(round(2 * sfreq), max(stop - start for start, stop in spans))
    times, ranges, spectra = [], [], []
    for start, stop in spans:
        values, limits = (
            rows @ recording.good(start, stop),
            np.r_[: stop - start : step],
        )
        times.append((start + limits) / sfreq)
        ranges.append([x.reduceat(values, limits, 1) for x in (np.minimum, np.maximum)])
        if stop - start >= length:
            freqs, power = welch(values, sfreq, nperseg=length)
            spectra.append(power)
    both: FloatArray = np.concatenate(ranges, axis=-1)
    both -= np.median(both.mean(axis=0), axis=-1, keepdims=True)
    return np.concatenate(times), both, freqs, np.mean(spectra, axis=0)


def plot_components(
    op: MaxwellOperator,
    inst: Data,
    picks: Picks | None = None,
    *,
    axes: UserAxes = None,
    show: bool = True,
) -> Figure:
    """Draw the map, time course and spectrum of components that ``"auto"`` found.

    Parameters
    ----------
    op : MaxwellOperator
        The filter.
    inst : Raw | Epochs | Evoked
        The data before filtering. Epochs are laid end to end, and BAD annotations are
        left out.
    picks : int | str | list | None
        Indices into ``op.findings.components``, or names such as ``"eyes"``. None
        shows the eight strongest, whether removed or kept, apart from the room's.
    axes : array of Axes, shape (n_picks, 3) | None
        The axes to draw in.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : Figure
        The figure.
    """
    fitted = fitted_of(op, whole=True)
    chosen = choose_components(fitted, 0 if picks is None else picks)
    components = fitted.findings[0].components
    if picks is None:
        keys = [(x.kind in ("external", "empty room"), -x.strength) for x in components]
        chosen = sorted(sorted(range(len(keys)), key=keys.__getitem__)[:_N_SHOWN])
    if not chosen:
        raise ValueError("picks is empty. Name a component, or leave it out.")
    excerpt, names = take_excerpt(inst, inst), names_where(fitted.names, fitted.good)
    if np.any(find_names(names, inst.ch_names) < 0):
        raise ValueError("Pass the data that the operator was fitted to, unfiltered.")
    recording = open_recording(readable(inst, preload=False), names)
    sizes = 1e15 * np.c_[[components[k].strength for k in chosen]]
    times, ranges, freqs, spectra = _courses(
        recording, sizes * waveform_rows(fitted, chosen)
    )
    name, layout = next(iter(sensor_maps(excerpt).items()))
    rows = find_names([ch["ch_name"] for ch in excerpt.chs], fitted.names)
    figure, grid = get_axes(axes, (len(chosen), 3), (3.6, 1.7))
    for row, (index, (left, middle, right)) in enumerate(
        zip(chosen, grid, strict=True)
    ):
        one = components[index]
        draw_map(left, layout, one.pattern[rows] * (rows >= 0))
        left.set_ylabel(name)
        middle.fill_between(times, *ranges[:, row], color="k", linewidth=0.5)
        middle.set_ylabel("fT rms")
        middle.set_title(
            f"{index}: {one.kind}, {'removed' if one.is_removed else 'kept'} "
            f"(brain with {one.brain_probability:.0%})",
            size="medium",
        )
        right.loglog(freqs[1:], np.sqrt(spectra[row, 1:]), color="k", linewidth=0.8)
        right.set_ylabel("fT/√Hz")
        right.tick_params(which="minor", labelleft=False)
    middle.set_xlabel("Time (s)")
    right.set_xlabel("Frequency (Hz)")
    return finish(figure, show)
