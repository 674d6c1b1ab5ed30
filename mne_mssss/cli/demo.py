"""``mne-mssss demo``."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from .._utils.log import log_level
from ..filtering import maxwell_filter_extended
from ..io.writing import PICTURE, check_output, staged
from ..quality.check import compare_methods
from ..simulation import Simulation, add_hazards, make_opm_array, simulate_recording

_DEFAULT_PICTURE = "mne-mssss-demo.png"
_SECONDS = 2.0
_SHOWN_TO = 80.0  # Hz; above the brain's band there is only noise to see


def _filters(simulation: Simulation) -> dict[str, dict[str, Any]]:
    """Return MNE's strongest filter, for which ours stands in, and then our own."""
    room = {"empty_room": simulation.empty_room}
    return {
        "MNE's eSSS with tSSS": {"method": "esss", "st_duration": 10, **room},
        'method="auto"': {"method": "auto"},
        "The same with shrinkage=1": {"method": "auto", "shrinkage": 1},
    }


def _draw(simulation: Simulation, results: dict[str, mne.io.BaseRaw]) -> Figure:
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots(len(results), sharex=True)
    brain, times = simulation.brain.get_data(tmax=_SECONDS, return_times=True)
    channel = int(np.argsort(brain.std(axis=1))[-20])
    for ax, (name, raw) in zip(axes, results.items(), strict=True):
        trace = raw.get_data([channel], tmax=_SECONDS)[0]
        ax.plot(times, 1e12 * trace, color="tab:orange", lw=1.2, label="data")
        ax.plot(times, 1e12 * brain[channel], color="k", lw=0.7, label="brain alone")
        ax.set_title(
            f"{name}: signal to error {simulation.score(raw):.1f} dB", loc="left"
        )
        ax.set_ylabel("Field (pT)")
    axes[0].legend(loc="upper right", ncols=2)
    axes[-1].set(xlabel="Time (s)", xlim=(0, _SECONDS))
    return figure


def run_demo(output: str | None, overwrite: bool) -> int:
    """Simulate a noisy on-scalp recording, clean it, and show the result."""
    picture = Path(output or _DEFAULT_PICTURE).expanduser()
    overwrite = overwrite or output is None  # the default name is the demo's own
    check_output(picture, overwrite, PICTURE)
    print("Simulating 20 s of a moving subject, on 64 triaxial OPMs at 1 kHz")
    with log_level("warning"):
        array = make_opm_array(sfreq=1000.0)
        simulation = add_hazards(simulate_recording(array, 20), "movement", "heart")
        filters = _filters(simulation)
        results = {"Before": simulation.raw} | {
            name: maxwell_filter_extended(simulation.raw, **arguments)
            for name, arguments in filters.items()
        }
        rows = compare_methods(simulation.raw, filters).rows
        for raw in (*results.values(), simulation.brain):
            raw.filter(None, _SHOWN_TO)
    print(f"Up to {_SHOWN_TO:g} Hz, in single trials:")
    columns = f"{'rms field':>40}{'information left':>18}"
    print(f"{columns}{'brain signal over error':>26}")
    for name, raw in results.items():
        detail = rows[name]["detail"] if name in filters else 1
        print(
            f"{name:28}{1e12 * raw.get_data().std():9.2f} pT{100 * detail:16.0f} %"
            f"{simulation.score(raw):23.1f} dB"
        )
    with staged(picture, overwrite, PICTURE) as draft:
        _draw(simulation, results).savefig(
            draft, dpi=110, format=picture.suffix[1:] or "png"
        )
    print(f"Saved {picture}")
    return 0
