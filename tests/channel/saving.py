"""Channel files as numpy, MATLAB and h5py save them, and the gains that are replayed from one."""

import h5py
import numpy as np
import scipy.io

from ofdmsim.numerics.streams import Streams
from tests.setups import draw_channel, generator

SYMBOL_S, PREFIX_S, SAMPLE_S = 18e-6, 2e-6, 0.5e-6  # of LINK
LINK = {
    "trials": 2,
    "snr_db": 15,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "frame": {"symbols": 6},
    "antennas": {"rx": 2},
    "receivers": {"lmmse": {}},
}


def as_matlab(values):
    """At least two axes, and no trailing one of length 1 beyond those."""
    values = np.atleast_2d(values)
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    return values


def save_mat(path, arrays, compressed=False):
    arrays = {name: as_matlab(values) for name, values in arrays.items()}
    scipy.io.savemat(path, {"info": {"note": "a struct"}} | arrays, do_compression=compressed)


def save_mat_73(path, arrays):
    """HDF5 behind a header of text, with the axes reversed and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, given in arrays.items():
            values, part = np.ascontiguousarray(as_matlab(given).T), np.asarray(given).real.dtype
            if np.iscomplexobj(values):
                values = values.view([("real", part), ("imag", part)])
            dataset = file.create_dataset(name, data=values, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if part == "f4" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            (file.attrs if name == "rate_hz" else file)[name] = values


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(
        path, **{name: np.array(values, order="F") for name, values in arrays.items()}
    ),
    "v6.mat": save_mat,
    "v7.mat": lambda path, arrays: save_mat(path, arrays, compressed=True),
    "v73.mat": save_mat_73,
    "plain.h5": save_hdf5,
}


def save(folder, name="plain.npz", **arrays):
    SAVERS[name](folder / name, arrays)
    return str(folder / name)


class Tones:
    """Gains (realisation, rx, tx, path) that are sums of tones, and so known at every instant."""

    def __init__(self, shape, fdT=0.1, tones=8):
        random = generator(*shape)
        self.amplitudes = random.normal(size=(*shape, tones, 2)) @ [1, 1j]
        self.hertz = fdT / SYMBOL_S * np.cos(random.uniform(0, np.pi, self.amplitudes.shape))

    def __call__(self, seconds):
        turns = np.exp(2j * np.pi * self.hertz[..., None] * np.ravel(seconds))
        return (self.amplitudes[..., None] * turns).sum(axis=-2)

    def in_windows(self, first_symbol=0, start_s=0.0):
        """At the samples of LINK's frame that the receiver keeps."""
        symbols = first_symbol + np.arange(6)[:, None]
        return self(start_s + PREFIX_S + SYMBOL_S * symbols + SAMPLE_S * np.arange(32))


def replayed(source, trials, transmission=0):
    """The true gains at every sample, (trial, rx, tx, path, time), and the draw behind them."""
    channel, paths = draw_channel(source, Streams(1, trials), transmission)
    gains = np.moveaxis(channel.coefficients @ channel.basis, 1, -2)
    return gains.reshape(*gains.shape[:4], -1), paths


def met(source, trials):
    """The realisation that each of these trials meets, and the stretch in it."""
    return np.array([source.multipath.fading.dealing.place(trial, 0) for trial in trials]).T


def error_db(gains, wanted):
    return 10 * np.log10(np.sum(abs(gains - wanted) ** 2) / np.sum(abs(wanted) ** 2) + 1e-30)
