"""Write the channel file of replay.yaml: python make_cutting.py [cutting.npz]

A small ray tracer, in plan view. A train runs along y = 0 between two walls and under two bridges,
past a mast with two antennas. Each place on the track is a realisation with five paths: the direct
ray, and a reflection from each wall and each bridge. A reflection comes from the mast's image.
"""

import sys

import numpy as np

LIGHT, CARRIER_HZ, SPEED = 299_792_458.0, 3.5e9, 500 / 3.6
WAVELENGTH = LIGHT / CARRIER_HZ
WALLS_Y, BRIDGES_X = (12, -9), (-180, 220)

# Points are x + jy, in metres. The mast's antennas stand half a wavelength apart.
mast = 6j + np.array([0, WAVELENGTH / 2])
images = [mast, *(mast.conj() + 2j * y for y in WALLS_Y), *(2 * x - mast.conj() for x in BRIDGES_X)]
reflection = np.array([1, -0.6, -0.6, -0.8, -0.8])
places = np.random.default_rng(1).uniform(-170, 210, 200)

rays = np.transpose(images) - places[:, None, None]  # (realisation, rx, path)
lengths = np.abs(rays)
gains = reflection * WAVELENGTH / (4 * np.pi * lengths) * np.exp(-2j * np.pi * lengths / WAVELENGTH)
np.savez(
    sys.argv[1] if len(sys.argv) > 1 else "cutting.npz",
    gains=gains[:, :, None].astype(np.complex64),  # (realisation, rx, tx, path)
    delays_s=((lengths - lengths[..., :1])[:, 0] / LIGHT).astype(np.float32),  # (realisation, path)
    dopplers_hz=(SPEED / WAVELENGTH * rays.real / lengths)[:, 0].astype(np.float32),
)
