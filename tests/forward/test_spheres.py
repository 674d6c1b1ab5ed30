import mne
import numpy as np
import pytest
from helpers import without_head
from scipy.spatial import Delaunay, KDTree

import mne_mssss as ms

AUTHORS = np.array([[-3.5, 11.4, 59.5], [-4.3, 40.8, 51.9]]) / 1e3


@pytest.fixture
def sample(data):
    folder = data / "anatomy"
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    files = [folder / "sample-1280-bem.fif", folder / "sample-head.fif"]
    return mne.io.read_info(data / "neuromag/test-ave.fif.gz"), files, trans


def test_two_spheres_cover_as_much_as_the_authors(sample):
    info, files, trans = sample
    to_head = mne.transforms.invert_transform(trans)
    skull, scalp = (
        mne.transforms.apply_trans(to_head, mne.read_bem_surfaces(x)[0]["rr"])
        for x in files
    )
    points = np.random.default_rng(0).uniform(skull.min(0), skull.max(0), (100_000, 3))
    brain = points[Delaunay(skull).find_simplex(points) >= 0]

    def coverage(origins):
        distances = np.linalg.norm(brain[:, None] - origins, axis=-1)
        return np.mean(np.any(distances < KDTree(scalp).query(origins)[0], axis=1))

    one, two = (ms.fit_spheres(info, n, bem=files, trans=trans) for n in (1, 2))
    assert coverage(two.origins) >= coverage(AUTHORS)
    assert two.coverage > one.coverage == pytest.approx(coverage(one.origins), abs=0.01)
    assert np.all(two.radii <= KDTree(scalp).query(two.origins)[0] + 1e-9)


def test_freesurfer_subject_gives_the_same(sample, tmp_path):
    info, files, trans = sample
    folder = tmp_path / "sample" / "bem"
    folder.mkdir(parents=True)
    for name, file in zip(("inner_skull", "outer_skin"), files, strict=True):
        surface = mne.read_bem_surfaces(file)[0]
        mne.write_surface(folder / f"{name}.surf", 1e3 * surface["rr"], surface["tris"])
    subject = ms.fit_spheres(info, subject="sample", subjects_dir=tmp_path, trans=trans)
    expected = ms.fit_spheres(info, bem=files, trans=trans)
    np.testing.assert_allclose(subject.origins, expected.origins, atol=1e-4)
    with pytest.raises(ValueError, match="trans="):
        ms.fit_spheres(info, bem=files)


@pytest.mark.parametrize("digitised", [True, False])
@pytest.mark.parametrize("count", [2, 3])
def test_template_spheres_are_deterministic_and_clear_of_the_sensors(digitised, count):
    info = ms.simulation.make_opm_array(gap=0.003)
    info = info if digitised else without_head(info)
    fit = ms.fit_spheres(info, count)
    np.testing.assert_array_equal(fit.origins, ms.fit_spheres(info, count).origins)
    sensors = KDTree([ch["loc"][:3] for ch in info["chs"]])
    assert np.all(sensors.query(fit.origins)[0] >= fit.radii + 0.005 - 1e-9)
    assert fit.origins.shape == (count, 3)
    assert fit.coverage > 0.9
