"""The figures of the field-nulling page: bi-planar coils, and a room of nine loops."""

import timeit

import numpy as np

import mne_mssss as ms
from mne_mssss import nulling

ROOM = np.array([3.0, 4.0, 2.4])
GRADIENTS = ("dBx/dy", "dBy/dz", "dBz/dz", "dBx/dz", "(dBx/dx-dBy/dy)/2")
REMNANT = nulling.FieldModel(
    dict.fromkeys(("Bx", "By", "Bz"), 100e-9 / np.sqrt(3))
    | dict.fromkeys(GRADIENTS, 10e-9)
)


def layout(improved, turns=(1,) * 9):
    """Return six wall coils and three added ones.

    As published, each wall coil rims one wall and the added ones are on the axes.
    Improved, the wall coils girdle the room 0.7 m either side of its middle, and
    the added ones stand 0.65 m off the axes.
    """
    offset, places = (0.65, 0.7) if improved else (0.0, ROOM / 2 - 0.02)
    x, y, z = np.eye(3)
    loops = [
        (*(np.delete(ROOM, axis) - 0.2), side * places * normal, normal)
        for axis, normal in enumerate((x, y, z))
        for side in (-1, 1)
    ]
    loops += [(1, 1, -x + offset * y, x), (1, 1, x + offset * z, x)]
    loops += [(0.707, 0.707, y + offset * z, y)]
    coils = [
        nulling.rectangular_loop(*loop, int(n))
        for loop, n in zip(loops, turns, strict=True)
    ]
    return nulling.CoilSystem(coils, nulling.Walls(ROOM))


def main():
    for term in ("Bx", "By", "Bz", "dBx/dz", "dBz/dz"):
        print(nulling.design_biplanar(term))
    balanced = nulling.design_biplanar("Bx", balance=1)
    print("balanced:", balanced, balanced.reversed)
    cube = nulling.cube_points()
    for improved in (False, True):
        turns = layout(improved).solve(REMNANT, cube, max_current=0.1).turns_needed
        solution = layout(improved, turns).solve(REMNANT, cube, max_current=0.1)
        print(f"{improved=}: {1e9 * solution.largest:.1f} nT left, turns {turns}")
        print(
            f"  mA {(1e3 * solution.currents).round()}, misses {solution.unreachable}"
        )
    fast, info = layout(True).approximated(0.35), ms.simulation.make_opm_array()
    seconds = min(timeit.repeat(lambda: fast.solve(REMNANT, info), number=1, repeat=5))
    print(f"solving again for 192 channels: {1e3 * seconds:.0f} ms")


if __name__ == "__main__":
    main()
