"""
mSSS and spheroids on an on-scalp array
=======================================

No one sphere holds the whole brain and none of the sensors when these sit on the
scalp. Two spheres, or a spheroid, do better.
"""

import mne

import mne_mssss as ms

mne.set_log_level("warning")
info = ms.simulation.make_opm_array("triaxial", 64)
for count in (1, 2):
    spheres = ms.fit_spheres(info, count)
    print(f"{count} sphere(s) cover {100 * spheres.coverage:.0f} % of the brain")

# %%
# These filters need no data, so an Info is enough. Pass ``bem=`` and ``trans=`` to
# :func:`~mne_mssss.fit_spheres` if you have the subject's anatomy.

multi = ms.fit_maxwell_operator(info, method="msss", origin=spheres.origins)
figure = ms.viz.plot_geometry(multi)

# %%
spheroidal = ms.fit_maxwell_operator(info, method="spheroidal")
figure = ms.viz.plot_geometry(spheroidal)

# %%
# Two expansions overlap, so some of their patterns must go. The paper's threshold
# keeps more than the default does, and more noise with them.

paper = ms.fit_maxwell_operator(info, method="msss", threshold=0.005)
for name, op in (("default", multi), ("threshold 0.005", paper)):
    print(f"{name}: rank {op.rank}, noise gain {op.noise_gain:.2f}")
figure = ms.viz.plot_singular_values(paper)
