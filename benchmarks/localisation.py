"""Localisation of a weak evoked response under ongoing activity.

In each of 100 trials, 140 sources of 20 nAm at four depths peak one after another.
Each peak of the average is fitted with one dipole on a 4 mm grid, whitened by the
covariance of the filtered baselines.
"""

import argparse
import warnings

import mne
import numpy as np
from mne.preprocessing import compute_proj_hfc, maxwell_filter

import mne_mssss as ms
from mne_mssss.fields.dipoles import current_dipole_basis
from mne_mssss.geometry.anatomy import Anatomy, find_head
from mne_mssss.geometry.coils import channel_coils

DEPTHS = (0.025, 0.035, 0.045, 0.055)  # under the scalp
N_TRIALS, TRIAL, BASELINE, MOMENT = 100, 250, 100, 20e-9
ARRAYS = {
    "64 triaxial OPMs": lambda: ms.simulation.make_opm_array("triaxial", 64),
    "128 radial OPMs": lambda: ms.simulation.make_opm_array("radial", 128),
    "Neuromag": ms.simulation.make_squid_array,
}


def make_case(info, seed):
    """Return a simulation with evoked sources, the head, and their positions."""
    is_squid = "grad" in info.get_channel_types()
    quality = {"noise_density": 3.5e-15, "calibration_error": 0.003} if is_squid else {}
    case = ms.simulation.simulate_recording(info, N_TRIALS, seed=seed, **quality)
    pose = info["dev_head_t"]["trans"]
    sensors = mne.transforms.apply_trans(pose, [ch["loc"][:3] for ch in info["chs"]])
    head = find_head(info, sensors, not is_squid, Anatomy())
    rng = np.random.default_rng(seed)
    points = rng.permutation(head.brain_points(20_000, 0.95))
    points = points[points[:, 2] > head.centre[2]]
    depths = head.depth(points)
    positions = np.vstack([points[abs(depths - x) < 0.002][:35] for x in DEPTHS])
    moments = np.cross(positions - head.centre, rng.standard_normal(positions.shape))
    moments *= MOMENT / np.linalg.norm(moments, axis=1, keepdims=True)
    fields = case.gains * ms.simulation.current_dipole_fields(
        case.true_info, positions, moments, head.centre
    )
    trial = np.pad(fields, ((0, 0), (BASELINE, TRIAL - BASELINE - len(positions))))
    case.raw._data += np.tile(trial, N_TRIALS)
    return case, head, positions


def filters(case):
    """Yield each filter's name and matrix, and whether the forward model gets it."""
    info = case.raw.info
    identity = mne.io.RawArray(np.eye(info["nchan"]), info)
    projs = mne.compute_proj_raw(case.empty_room, n_mag=8, n_grad=8, meg="combined")
    for name, own in (("MNE HFC", compute_proj_hfc(info, order=2)), ("MNE SSP", projs)):
        yield name, identity.copy().add_proj(own).apply_proj().get_data(), True
    for name, own in (("MNE SSS", []), ("MNE eSSS", projs)):
        clean = maxwell_filter(identity, extended_proj=own, bad_condition="ignore")
        yield name, clean.get_data(), False
    auto = ms.fit_maxwell_operator(case.raw, method="auto").matrix
    yield "auto, forward corrected", auto, True
    yield "auto, forward uncorrected", auto, False
    unit = ms.fit_maxwell_operator(case.raw, method="auto", shrinkage=0).matrix
    yield "auto, shrinkage=0, uncorrected", unit, False


def tangential_leads(info, grid, centre):
    """Return the fields of two unit tangential dipoles at each point."""
    coils = channel_coils(info["chs"]).moved(info["dev_head_t"]["trans"])
    leads = current_dipole_basis(coils, grid, centre).reshape(info["nchan"], -1, 3)
    axes = np.linalg.eigh(np.einsum("cgi,cgj->gij", leads, leads))[1][..., 1:]
    return np.einsum("cgi,gij->cgj", leads, axes).reshape(info["nchan"], -1)


def fit_dipoles(raw, leads, count, matrix, corrected):
    """Return the best grid point, and its moment, for each source."""
    scale = np.where(np.array(raw.get_channel_types()) == "mag", 100, 1)[:, None]
    trials = (scale * matrix @ raw.get_data()).reshape(-1, N_TRIALS, TRIAL)
    noise = np.cov(trials[:, :, :BASELINE].reshape(len(trials), -1))
    values, vectors = np.linalg.eigh(noise)
    rank = np.linalg.matrix_rank(scale * matrix / scale.T, rtol=1e-7)
    whiten = (vectors[:, -rank:] / np.sqrt(values[-rank:])).T
    model = whiten @ (scale * matrix if corrected else np.diagflat(scale)) @ leads
    fields = whiten @ trials.mean(axis=1)[:, BASELINE : BASELINE + count]
    overlap = (model.T @ fields).reshape(-1, 2, count)
    model = model.reshape(rank, -1, 2)
    moments = np.linalg.solve(np.einsum("cgi,cgj->gij", model, model), overlap)
    best = np.sum(moments * overlap, axis=1).argmax(axis=0)
    return best, np.linalg.norm(moments[best, :, np.arange(count)], axis=1)


def measure(array, seeds):
    """Return each filter's mean error in mm, and its median amplitude ratio."""
    results, leads = {}, None
    for seed in seeds:
        case, head, positions = make_case(ARRAYS[array](), seed)
        grid = head.brain_points(25_000, 0.95)
        if leads is None:
            leads = tangential_leads(case.raw.info, grid, head.centre)
        for name, *how in filters(case):
            best, moments = fit_dipoles(case.raw, leads, len(positions), *how)
            errors = 1e3 * np.linalg.norm(grid[best] - positions, axis=1)
            results.setdefault(name, []).append([errors, moments / MOMENT])
    columns = {name: np.hstack(parts) for name, parts in results.items()}
    return {name: (x[0].mean(), np.median(x[1])) for name, x in columns.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--arrays", nargs="+", default=list(ARRAYS), choices=ARRAYS)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for array in args.arrays:
        print(f"{array:32}{'error (mm)':>12}{'amplitude':>11}")
        for name, (error, amplitude) in measure(array, args.seeds).items():
            print(f"  {name:30}{error:12.1f}{amplitude:11.2f}", flush=True)


if __name__ == "__main__":
    main()
