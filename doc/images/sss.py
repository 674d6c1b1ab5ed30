"""Draw the three regions of signal space separation, and why OPMs are harder."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Circle, Ellipse

figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
angles = np.radians(np.linspace(-20, 200, 19))
for ax, title, (width, height) in zip(
    axes,
    ("SQUIDs in a helmet", "OPMs on the scalp"),
    ((12.5, 12), (10.6, 8.2)),
    strict=True,
):
    ax.set(
        title=title,
        aspect="equal",
        xlim=(-18, 18),
        ylim=(-15, 18),
        xticks=[],
        yticks=[],
    )
    ax.set_facecolor("#fde9d9")
    ax.add_patch(Circle((0, 0), max(width, height) + 0.4, color="white"))
    ax.add_patch(Circle((0, 0), min(width, height) - 0.9, color="#d6e6f5"))
    ax.add_patch(Ellipse((0, 0), 20, 15.2, fill=False, color="0.4"))
    ax.add_patch(Ellipse((0, 0.4), 17.6, 12, fill=False, color="tab:red", ls="--"))
    ax.plot(width * np.cos(angles), height * np.sin(angles), "ks", ms=5)
    ax.text(0, 0, "internal:\nthe brain", ha="center", va="center")
    ax.text(-17, 15.5, "external: the room, the heart")
    note, place = ("near the sensors: metal, muscles", (4, -11.2))
    if height < 10:
        note, place = ("cortex outside the sphere", (8.2, -0.5))
    ax.plot(*place, "o", color="tab:red")
    ax.annotate(note, place, (0, -14.2), ha="center", arrowprops={"arrowstyle": "-"})
plt.show()
