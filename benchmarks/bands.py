"""What "auto" gains from a filter for each frequency band, in dB."""

import warnings

import mne
import numpy as np
from real_data import unless_missing
from scoreboard.scenarios import make_recorded

import mne_mssss as ms

EDGES = (2, 8, 30)


def simulated(kind):
    case = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 60)
    rng, shape = np.random.default_rng(1), case.raw.get_data().shape
    if kind == "1/f sensor noise":
        # Each sensor's noise rises below its own knee, typically at 5 Hz.
        freqs = np.fft.rfftfreq(shape[1], 1 / 250).clip(min=0.1)
        knees = 5 * rng.lognormal(0, 1.5, (shape[0], 1))
        spectrum = np.fft.rfft(rng.standard_normal(shape)) * np.sqrt(knees / freqs)
        case.raw._data += 15e-15 * np.sqrt(125) * np.fft.irfft(spectrum)
    elif kind == "line noise":
        # Twelve mains sources within a metre or so, each with its own slow swell.
        places = rng.normal(0, 0.7, (12, 3)) + np.array([0, 0, -1])
        fields = ms.simulation.magnetic_dipole_fields(
            case.true_info, places, rng.normal(size=(12, 3))
        )
        swell = mne.filter.filter_data(
            rng.standard_normal((12, shape[1])), 250, None, 1
        )
        courses = swell / swell.std() * np.sin(2 * np.pi * 50 * case.raw.times)
        case.raw._data += 1e-11 * case.gains * fields / fields.std(axis=0) @ courses
    return case


def report(name, raw, score, edges):
    one, several = (
        score(ms.maxwell_filter_extended(raw, method="auto", band_edges=x))
        for x in (None, edges)
    )
    print(f"{name:28}{one:10.1f}{several:10.1f}   edges {edges} Hz", flush=True)


def main():
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    print(f"{'':28}{'one band':>10}{'bands':>10}")
    for kind in ("white sensor noise", "1/f sensor noise", "line noise"):
        case = simulated(kind)
        report(
            kind,
            case.raw,
            case.score,
            (*EDGES, 45, 55) if kind == "line noise" else EDGES,
        )
    with unless_missing("recorded Cerca room"):
        cerca = make_recorded("cerca")
        for edges in (EDGES, (30,)):
            report(
                "recorded Cerca room",
                cerca.raw,
                lambda x: cerca.score(x.get_data()),
                edges,
            )


if __name__ == "__main__":
    main()
