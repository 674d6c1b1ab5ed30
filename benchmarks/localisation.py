"""Source estimates through MNE's own functions, on the scoreboard's five arrays.

The true fields come from MNE's BEM solver and miscalibrated sensors. Each source is a
response of 30 nAm, averaged over 100 trials of a visit, from 2 to 80 Hz.
"""

import argparse
import warnings
from functools import cache
from itertools import product

import mne
import numpy as np
from information import SUBJECTS, hazards_of
from mne.beamformer import apply_lcmv, make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.preprocessing import compute_proj_hfc
from real_data import DATA, unless_missing
from scoreboard import scenarios
from scoreboard.detail import projector
from scoreboard.hazards import INNER, in_band, make_visit
from scoreboard.peers import room_projs
from scoreboard.rates import at_rate

import mne_mssss as ms

N_SOURCES, N_TRIALS, MOMENT, GRID_MM = 120, 100, 30e-9, 6.0
# A beamformer sees this many sources at once, each of MOMENT rms in single trials.
N_TOGETHER = 12


def head_of(array):
    info, scale = scenarios.make_array(array)
    trans = mne.read_trans(DATA / "anatomy/sample_audvis_trunc-trans.fif")
    trans["trans"][:3, 3] *= scale
    return info, trans, scenarios._conductor(scale)[0], scale


@cache
def grid_forward(array):
    info, trans, bem, _ = head_of(array)
    src = mne.setup_volume_source_space(pos=GRID_MM, bem=bem)
    return mne.make_forward_solution(info, trans, src, bem)


def true_sources(array, seed, count=N_SOURCES):
    """Return positions 8 to 35 mm under the skull, and tangential dipoles' fields."""
    info, trans, bem, scale = head_of(array)
    # The scenario's first draws are its calibration errors.
    rng = np.random.default_rng(seed)
    errors = (0.003, 0.002, 2e-4) if array == "neuromag" else (0.02, 0.02, 1e-3)
    true_info, gain = scenarios._miscalibrate(info, np.array(errors), rng)
    to_head = mne.transforms.invert_transform(trans)
    skull = mne.transforms.apply_trans(to_head, bem["surfs"][0]["rr"])
    start = rng.choice(skull[skull[:, 2] > 0.02 * scale], count)
    inward = skull.mean(axis=0) - start
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    positions = start + scale * inward * rng.uniform(0.008, 0.035, (count, 1))
    points = {"rr": mne.transforms.apply_trans(trans, positions), "nn": inward}
    src = mne.setup_volume_source_space(pos=points)
    leads = mne.make_forward_solution(true_info, trans, src, bem)["sol"]["data"]
    moments = np.cross(inward, rng.standard_normal(inward.shape))
    moments *= MOMENT / np.linalg.norm(moments, axis=1, keepdims=True)
    fields = np.einsum("csk,sk->cs", leads.reshape(len(leads), -1, 3), moments)
    return positions, gain * fields


def dipole_scan(evoked, forward, cov, rank="info"):
    """Return the best grid point for each sample, and its tangential moment."""
    whiten = mne.cov.compute_whitener(cov, evoked.info, pca=True, rank=rank)[0]
    leads = forward["sol"]["data"].reshape(evoked.info["nchan"], -1, 3)
    axes = np.linalg.eigh(np.einsum("cgi,cgj->gij", leads, leads))[1][..., 1:]
    model = np.tensordot(whiten, np.einsum("cgi,gij->cgj", leads, axes), 1)
    overlap = np.tensordot(model, whiten @ evoked.data, (0, 0))
    moments = np.linalg.solve(np.einsum("cgi,cgj->gij", model, model), overlap)
    best = np.sum(moments * overlap, axis=1).argmax(axis=0)
    return best, np.linalg.norm(moments[best, :, np.arange(len(best))], axis=1)


def sloreta(evoked, forward, cov):
    """Return the peaks of sLORETA."""
    inverse = make_inverse_operator(evoked.info, forward, cov, rank="info", depth=None)
    return apply_inverse(evoked, inverse, method="sLORETA").data.argmax(axis=0)


def beamformer(evoked, forward, cov, fields):
    """Return the peaks of LCMV."""
    peaks = []
    for group in np.arange(N_SOURCES).reshape(-1, N_TOGETHER):
        active = cov.copy()
        active["data"] = cov.data + fields[:, group] @ fields[:, group].T
        filters = make_lcmv(
            evoked.info,
            forward,
            active,
            noise_cov=cov,
            pick_ori="max-power",
            reduce_rank=True,
        )
        peaks += list(np.abs(apply_lcmv(evoked, filters).data[:, group]).argmax(axis=0))
    return np.array(peaks)


def flows(visit, forward, rates, corrected):
    """Yield each flow's name, its output, its matrix for fields, and its forward model.

    The matrix of tSSS is that of its spatial step, as if it took no signal.
    """
    for rate in rates:
        clean, op = ms.maxwell_filter_extended(
            at_rate(visit.raw, rate), method="auto", return_operator=True
        )
        clean = at_rate(clean, scenarios.SFREQ)
        if corrected:
            yield f"auto, {rate} Hz, corrected", clean, op.matrix, op.apply(forward)
        yield f"auto, {rate} Hz", clean, op.matrix, forward
    clean = visit.raw.copy().add_proj(compute_proj_hfc(visit.raw.info, 2)).apply_proj()
    yield "HFC", clean, projector(clean.info), forward
    inner, outer = (8, 3) if visit.raw.info["nchan"] > 100 else (6, 2)
    clean, op = ms.maxwell_filter_extended(
        visit.raw,
        int_order=inner,
        ext_order=outer,
        extended_proj=room_projs(visit),
        st_duration=10,
        bad_condition="ignore",
        return_operator=True,
    )
    yield "teSSS", clean, op.matrix, forward
    clean, op = ms.maxwell_filter_extended(
        visit.raw, method="amm", st_duration=10, return_operator=True
    )
    yield "AMM", clean, op.matrix, forward


def measure(array, subject, seed, rates, corrected):
    """Return, for each flow, three mean errors in mm and the dipoles' amplitude."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    visit = make_visit(array, *hazards_of(array, subject), seed=seed)
    forward, (positions, fields) = grid_forward(array), true_sources(array, seed)
    rows = {}
    for name, clean, matrix, model in flows(visit, forward, rates, corrected):
        data = in_band(clean.get_data())[:, INNER]
        cov = mne.compute_raw_covariance(mne.io.RawArray(data, clean.info))
        noise = data[:, : N_TRIALS * N_SOURCES].reshape(len(data), N_TRIALS, -1)
        pure = matrix @ fields
        evoked = mne.EvokedArray(pure + noise.mean(axis=1), clean.info, nave=N_TRIALS)
        best, sizes = dipole_scan(evoked, model, cov)
        peaks = best, sloreta(evoked, model, cov), beamformer(evoked, model, cov, pure)
        found = forward["source_rr"][np.array(peaks)]
        errors = 1e3 * np.linalg.norm(found - positions, axis=2).mean(axis=1)
        rows[name] = np.r_[errors, np.median(sizes) / MOMENT]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[301])
    parser.add_argument("--arrays", nargs="+", default=scenarios.ARRAYS)
    parser.add_argument("--subjects", nargs="+", default=list(SUBJECTS))
    parser.add_argument("--rates", type=int, nargs="+", default=[1000])
    parser.add_argument(
        "--corrected", action="store_true", help="also with the operator on the forward"
    )
    args = parser.parse_args()
    for array, subject in product(args.arrays, args.subjects):
        print(f"{array:17}{subject:13}  dipole sLORETA    LCMV    size", flush=True)
        with unless_missing(array):
            runs = [
                measure(array, subject, seed, args.rates, args.corrected)
                for seed in args.seeds
            ]
            for name in runs[0]:
                row = np.mean([run[name] for run in runs], axis=0)
                print(f"  {name:28}" + "".join(f"{x:8.2f}" for x in row), flush=True)


if __name__ == "__main__":
    main()
