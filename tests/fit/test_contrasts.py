import numpy as np

from mne_mssss.fit.diagnostics import dipole_contrasts
from mne_mssss.forward.coils import move
from mne_mssss.forward.head import Anatomy, find_head
from mne_mssss.forward.sensors import IDEAL, read_sensors


def test_neighbours_differ_as_sources_5_mm_apart_do(opm):
    """A dipole's field falls as 1 / r², so a step δ changes it by about 2 δ / r."""
    sensors, pose = (
        read_sensors(opm.raw.info, IDEAL),
        opm.raw.info["dev_head_t"]["trans"],
    )
    head = find_head(opm.raw.info, sensors, Anatomy())
    sources, neighbours = dipole_contrasts(head, sensors.nominal.moved(pose))
    places = move(pose, sensors.positions)
    gap = np.median(np.linalg.norm(places[:, None] - head.skull, axis=2).min(axis=1))
    shallow = slice(1, None, 2)
    change = np.linalg.norm(neighbours, axis=0) / np.linalg.norm(sources, axis=0)
    assert 0.5 < np.median(change[shallow]) / (2 * 0.005 / (gap + 0.012)) < 1.5
