"""Source estimates through MNE's own functions, on the scoreboard's five arrays.

The true fields come from MNE's BEM solver and miscalibrated sensors. Each source is a
response of 30 nAm, averaged over 100 trials, under ongoing activity in the urban room.
"""

import argparse
import warnings
from functools import cache

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.preprocessing import compute_proj_hfc
from real_data import DATA, unless_missing
from scipy.spatial import KDTree
from scoreboard import scenarios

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


def true_sources(array, seed):
    """Return positions 8 to 35 mm under the skull, and tangential dipoles' fields."""
    info, trans, bem, scale = head_of(array)
    # The scenario's first draws are its calibration errors.
    rng = np.random.default_rng(seed)
    errors = (0.003, 0.002, 2e-4) if array == "neuromag" else (0.02, 0.02, 1e-3)
    true_info, gain = scenarios._miscalibrate(info, np.array(errors), rng)
    to_head = mne.transforms.invert_transform(trans)
    skull = mne.transforms.apply_trans(to_head, bem["surfs"][0]["rr"])
    start = rng.choice(skull[skull[:, 2] > 0.02 * scale], N_SOURCES)
    inward = skull.mean(axis=0) - start
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    positions = start + scale * inward * rng.uniform(0.008, 0.035, (N_SOURCES, 1))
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


def minimum_norm(evoked, forward, cov, nearest):
    """Return sLORETA's peaks, and the minimum norm's size at the true places."""
    inverse = make_inverse_operator(evoked.info, forward, cov, rank="info", depth=None)
    peaks = apply_inverse(evoked, inverse, method="sLORETA").data.argmax(axis=0)
    sizes = apply_inverse(evoked, inverse, method="MNE").data
    return peaks, sizes[nearest, np.arange(len(nearest))]


def beamformer(evoked, forward, cov, fields):
    """Return the peaks of LCMV, and its output's size there."""
    peaks, sizes = [], []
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
        estimate = np.abs(apply_lcmv(evoked, filters).data[:, group])
        peaks += list(estimate.argmax(axis=0))
        sizes += list(estimate.max(axis=0))
    return np.array(peaks), np.array(sizes)


def flows(case, forward, methods):
    """Yield each flow's name, its filter of a Raw, and its forward model."""
    for method in methods:
        op = ms.fit_maxwell_operator(case.raw, method=method)
        yield f"{method}, corrected", op.apply, op.apply(forward)
        yield method, op.apply, forward
    room = mne.compute_proj_raw(
        case.empty_room, n_mag=8, n_grad=8, meg="combined", duration=None
    )
    for name, projs in (("HFC", compute_proj_hfc(case.raw.info, 2)), ("SSP", room)):
        yield (
            f"MNE {name}",
            lambda x, p=projs: x.copy().add_proj(p).apply_proj(),
            forward,
        )
    inner, outer = (8, 3) if case.raw.info["nchan"] > 100 else (6, 2)
    for name, projs in (("SSS", []), ("eSSS", room)):
        op = ms.fit_maxwell_operator(
            case.raw.info,
            int_order=inner,
            ext_order=outer,
            extended_proj=projs,
            bad_condition="ignore",
        )
        yield f"MNE {name}", op.apply, forward


def measure(array, seed, methods):
    """Return, for each flow, three mean errors in mm and three amplitudes."""
    case = scenarios.make_scenario(array, "urban", seed)
    forward, (positions, fields) = (
        grid_forward(array),
        true_sources(array, seed),
    )
    nearest = KDTree(forward["source_rr"]).query(positions)[1]
    noise = case.raw.get_data()[:, : N_TRIALS * N_SOURCES]
    noise = noise.reshape(len(noise), N_TRIALS, -1).mean(axis=1)
    both = mne.io.RawArray(np.c_[fields + noise, fields, 0 * fields], case.raw.info)
    rows, sizes = {}, None
    for name, clean, model in flows(case, forward, methods):
        cov = mne.compute_raw_covariance(clean(case.raw))
        filtered = clean(both)
        averaged, pure, offset = np.split(filtered.get_data(), 3, axis=1)
        evoked = mne.EvokedArray(averaged - offset, filtered.info, nave=N_TRIALS)
        peaks, found = zip(
            dipole_scan(evoked, model, cov),
            minimum_norm(evoked, model, cov, nearest),
            beamformer(evoked, model, cov, pure - offset),
            strict=True,
        )
        # Distributed estimates have no true size, so the corrected flow stands in.
        if name.endswith("corrected"):
            sizes = [np.full(N_SOURCES, MOMENT), *found[1:]]
        errors = np.linalg.norm(
            forward["source_rr"][np.array(peaks)] - positions, axis=2
        )
        rows[name] = np.r_[1e3 * errors.mean(1), np.median(np.divide(found, sizes), 1)]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[41, 42])
    parser.add_argument("--arrays", nargs="+", default=scenarios.ARRAYS)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    print(f"{'':24}{'error (mm)':>24}{'amplitude':>24}")
    for array in args.arrays:
        print(f"{array:24}" + 2 * f"{'dipole':>8}{'MNE':>8}{'LCMV':>8}")
        with unless_missing(array):
            runs = [measure(array, seed, args.methods) for seed in args.seeds]
            for name in runs[0]:
                row = np.mean([run[name] for run in runs], axis=0)
                print(f"  {name:22}" + "".join(f"{x:8.2f}" for x in row), flush=True)


if __name__ == "__main__":
    main()
