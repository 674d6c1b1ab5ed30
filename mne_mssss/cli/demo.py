"""``mne-mssss demo``."""

from pathlib import Path

import mne
import numpy as np
from matplotlib.figure import Figure

from .._utils.log import log_level
from ..filtering import maxwell_filter_extended
from ..io.protection import check_output
from ..io.writing import staged
from ..simulation import Simulation, add_hazards, make_opm_array, simulate_recording

_DEFAULT_PICTURE = "mne-mssss-demo.png"
_SECONDS = 2.0


def _best_of_mne(simulation: Simulation) -> tuple[str, mne.io.BaseRaw]:
    """Try MNE's filters, which get the empty room; ours stands in for its tSSS."""
    raw = simulation.raw
    room = mne.compute_proj_raw(simulation.empty_room, n_mag=8, duration=None)
    uniform = mne.preprocessing.compute_proj_hfc(raw.info, order=2)
    results = {
        "HFC": raw.copy().add_proj(uniform).apply_proj(),
        "SSP": raw.copy().add_proj(room).apply_proj(),
        "tSSS": maxwell_filter_extended(raw, st_duration=10),
        "tSSS and eSSS": maxwell_filter_extended(
            raw, st_duration=10, extended_proj=room
        ),
    }
    return max(results.items(), key=lambda item: simulation.score(item[1]))


def _draw(simulation: Simulation, results: dict[str, mne.io.BaseRaw]) -> Figure:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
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
    check_output(picture, overwrite)
    print("Simulating 30 s on 64 triaxial OPMs: a moving subject with a heartbeat")
    with log_level("warning"):
        simulation = add_hazards(
            simulate_recording(make_opm_array()), "movement", "heart"
        )
        name, peer = _best_of_mne(simulation)
        results = {
            "Before": simulation.raw,
            f"MNE's best ({name})": peer,
            'method="auto"': maxwell_filter_extended(simulation.raw, method="auto"),
        }
    print(f"{'':28}{'rms field':>12}{'brain signal over error':>26}")
    for name, raw in results.items():
        print(
            f"{name:28}{1e12 * raw.get_data().std():9.2f}"
            f" pT{simulation.score(raw):23.1f} dB"
        )
    with staged(picture, overwrite) as draft:
        _draw(simulation, results).savefig(
            draft, dpi=110, format=picture.suffix[1:] or "png"
        )
    print(f"Saved {picture}")
    return 0
