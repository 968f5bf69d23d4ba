"""Every form of channel file, in every container, and what is said of a faulty one."""

import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from ofdmsim.channel.files import stored
from ofdmsim.channel.files.containers import contents_of
from ofdmsim.errors import InputError
from tests.channel.saving import LINK, SAMPLE_S, SAVERS, SYMBOL_S, Tones, error_db, replayed, save
from tests.setups import point

RATE_HZ = 2 / SYMBOL_S
DELAYS = np.array([9e-7, 0, 4e-7, 1e-7])  # in no order
TIMES = np.arange(13) / RATE_HZ


def in_form(form, gains, delays):
    if form == "ours":
        return {"gains": gains, "delays_s": delays, "rate_hz": RATE_HZ}
    if form == "matlab":
        return {"pathGains": gains[0].T, "pathDelays": delays, "sampleTimes": TIMES[:, None]}
    a, tau = gains[:, None, :, None], np.tile(delays, (len(gains), 1, 1, 1))
    return {"a": a, "tau": tau} if form == "sionna" else {"a": a[:, 0], "tau": tau[:, 0]}


def read(file, rx=2, tx=1, **keys):
    antennas = {"antennas": {"rx": rx, "tx": tx}, "receivers": {"lmmse": {"detector": "none"}}}
    channel = {"file": file, "normalise": "none"} | keys
    return point(LINK | antennas | {"trials": 1, "channel": channel}).source


@pytest.mark.parametrize("container", SAVERS)
@pytest.mark.parametrize("form", ["ours", "sionna", "sionna's ray tracer", "matlab"])
@pytest.mark.parametrize(
    ("shape", "precision", "squeezed"),
    [
        ((3, 2, 3, 4), np.complex128, False),
        ((2, 2, 1, 4), np.complex64, True),
        ((1, 1, 2, 4), np.complex64, True),
        ((1, 1, 1, 1), np.complex128, True),
    ],
)
def test_gains_and_delays_come_back(tmp_path, container, form, shape, precision, squeezed):
    tones, delays = Tones(shape), DELAYS[: shape[-1]]
    arrays = in_form(form, tones(TIMES).astype(precision), delays)
    if squeezed:
        arrays = {name: np.squeeze(values) for name, values in arrays.items()}
    rate = {"file_rate_hz": RATE_HZ} if "a" in arrays else {}
    source = read(save(tmp_path, container, **arrays), *shape[1:3], **rate)
    count = 1 if form == "matlab" else shape[0]
    assert error_db(replayed(source, range(count))[0], tones.in_windows()[:count]) < -35
    assert source.delays == pytest.approx(delays / SAMPLE_S) and source.prior.true_paths


@pytest.mark.parametrize("container", SAVERS)
@pytest.mark.parametrize("by_link", [False, True])
def test_rays_keep_their_shifts_and_their_own_delays(tmp_path, container, by_link):
    tones = Tones((3, 2, 2, 4), tones=1)
    delays = np.random.default_rng(0).uniform(0, 2e-6, tones.hertz.shape[:-1])
    own = (slice(None),) if by_link else (slice(None), slice(1), slice(1))
    delays[...], tones.hertz[...] = delays[own], tones.hertz[own]
    tones.amplitudes[1, ..., 3, :], delays[1, ..., 3] = 0, -1  # as a ray tracer pads its list
    arrays = {"delays_s": delays[own].squeeze(), "dopplers_hz": tones.hertz[own].squeeze()}
    source = read(save(tmp_path, container, gains=tones.amplitudes[..., 0], **arrays), 2, 2)
    gains, paths = replayed(source, range(3))
    assert error_db(gains, tones.in_windows()) < -150
    assert paths.delays[:, 5] == pytest.approx(np.maximum(delays, 0) / SAMPLE_S)
    assert not source.prior.true_paths


def test_each_of_sionnas_receivers_and_transmitters_is_a_realisation(tmp_path):
    a = np.arange(1, 25).reshape(2, 3, 2, 2, 1, 1, 1) + 0j
    source = read(save(tmp_path, a=a, tau=np.zeros((2, 3, 2, 1))))
    drawn = replayed(source, range(12))[0][:, :, 0, 0, 0].real.round()
    assert sorted(drawn.tolist()) == sorted(np.moveaxis(a.real, 2, -1).reshape(12, 2).tolist())


@pytest.mark.parametrize("container", SAVERS)
def test_any_part_of_an_array_can_be_read(tmp_path, monkeypatch, container):
    monkeypatch.setattr(stored, "_MAPPED_BYTES", 200)
    values = Tones((5, 3, 4, 7))(0.0)[..., 0]
    array = contents_of(Path(save(tmp_path, container, x=values)))["x"]()
    part = (slice(1, 4), slice(None), slice(2, 3), slice(1, 90, 2))
    assert (array[part] == values[part]).all()


def test_files_that_matlab_itself_wrote_are_read_as_scipy_reads_them():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    files = [
        p for kind in ("complex", "3dmatrix", "multi") for p in folder.glob(f"test{kind}_[67]*")
    ]
    if not files:
        pytest.skip("this scipy comes without its test data")
    for path in files:  # of both byte orders, packed and not
        for name, opened in contents_of(path).items():
            array = opened()
            assert (array[(slice(None),) * len(array.shape)] == scipy.io.loadmat(path)[name]).all()
    angles = contents_of(folder / "testhdf5_7.4_GLNX86.mat")["testdouble"]()
    assert angles[slice(None), slice(None)] == pytest.approx(np.pi / 4 * np.arange(9)[None])


GAINS = Tones((3, 2, 1, 4))(TIMES)
GOOD = in_form("ours", GAINS, DELAYS)
RAYS = {"gains": GAINS[..., 0], "rate_hz": None, "dopplers_hz": np.ones(4)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gains": None, "h": GAINS}, "no array 'gains', 'a' or 'pathGains'; it holds 'delays_s'"),
        ({"delays_s": None}, "has 'gains', but no array 'delays_s'"),
        ({"rate_hz": None}, "has 13 time steps, but no 'rate_hz'"),
        ({"rate_hz": -1}, "'rate_hz' must be one positive number"),
        ({"rate_hz": None, "sampleTimes": TIMES**2}, "must rise in equal steps"),
        ({"gains": GAINS[:, :1]}, r"shape \(3, 1, 1, 4, 13\), which does not fit 2 rx and 1 tx"),
        ({"gains": GAINS.swapaxes(1, 2)}, "does not fit 2 rx and 1 tx"),
        ({"gains": GAINS[:0]}, "'gains' is empty"),
        ({"gains": 0 * GAINS}, "every value of 'gains' is 0"),
        ({"gains": np.array(["x"])}, "'gains' is not a plain array of numbers"),
        ({"gains": GAINS[..., :9]}, "9 time steps last 0.081 ms, but a trial .* 0.108 ms"),
        ({"gains": GAINS * [[[[[1]]]], [[[[1]]]], [[[[np.nan]]]]]}, "NaN .* in realisation 2"),
        ({"gains": Tones((30, 2, 1, 4), 1.2)(TIMES)}, "111111 Hz is too low for its Doppler"),
        ({"delays_s": DELAYS[:3]}, r"'delays_s' has the shape \(3,\), which does not fit"),
        ({"delays_s": 1e9 * DELAYS}, "a delay of 900 s, .* give the delays in seconds"),
        ({"delays_s": 1e-9 * DELAYS}, "9e-16, which is plainly not in seconds"),
        ({"delays_s": -DELAYS}, "negative delay"),
        ({"delays_s": DELAYS * np.nan}, "'delays_s' holds NaN"),
        ({"dopplers_hz": np.ones(4)}, "has 'dopplers_hz' and a time axis"),
        (RAYS | {"dopplers_hz": np.ones(5)}, r"'dopplers_hz' has the shape \(5,\)"),
        (RAYS | {"dopplers_hz": np.full(4, np.inf)}, "'dopplers_hz' holds NaN or infinity"),
        (RAYS | {"dopplers_hz": np.full(4, 1e6)}, "as fast as fdT 18, above 4"),
        ({"gains": None, "a": GAINS.real, "tau": DELAYS}, "'a' is real"),
    ],
)
def test_a_faulty_file_gets_one_line(tmp_path, changes, message):
    file = save(tmp_path, **{k: v for k, v in (GOOD | changes).items() if v is not None})
    with pytest.raises(InputError, match=f"channel.file: .*plain.npz: .*{message}") as failure:
        read(file)
    assert "\n" not in str(failure.value)


class Touching:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_loaded(tmp_path):
    payload = Touching(mark := tmp_path / "mark")
    (tmp_path / "whole.npz").write_bytes(pickle.dumps(payload))
    with zipfile.ZipFile(tmp_path / "tensors.pt", "w") as archive:
        archive.writestr("tensors/data.pkl", pickle.dumps(payload))
    np.savez(tmp_path / "inside.npz", **GOOD | {"gains": np.array(payload)})
    for name in ("whole.npz", "tensors.pt", "inside.npz"):
        with pytest.raises(InputError, match=f"{name}: .*pickle, which is never loaded"):
            read(str(tmp_path / name))
    read(save(tmp_path, **GOOD, notes=np.array(payload)))
    assert not mark.exists()


@pytest.mark.parametrize("container", SAVERS)
def test_a_file_that_is_cut_short_gets_one_line(tmp_path, container):
    content = Path(save(tmp_path, container, **dict(reversed(GOOD.items())))).read_bytes()
    for length in (0, 3, 130, 200, len(content) // 2, len(content) - 30):
        (cut := tmp_path / f"{length}-{container}").write_bytes(content[:length])
        with pytest.raises(InputError, match=cut.name) as failure:
            read(str(cut))
        assert "\n" not in str(failure.value)


def test_gains_in_another_file_are_refused(tmp_path):
    other = save(tmp_path, "plain.h5", **GOOD)
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["gains"], file["delays_s"] = h5py.ExternalLink(other, "gains"), DELAYS
    with pytest.raises(InputError, match="'gains' lies in another file"):
        read(str(tmp_path / "linked.h5"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "absent.npz"}, "absent.npz: is not a file"),
        ({"file_rate_hz": 1e5}, "file_rate_hz: .* states its rate"),
        ({"fdT": 0.1}, "fdT: the file holds the whole channel"),
        ({"profile": "eva"}, "profile: the file holds the whole channel"),
        ({"file": None, "fdT": 0.1, "normalise": "trial"}, "normalise: needs a file"),
    ],
)
def test_keys_that_do_not_go_with_a_file_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        point(LINK | {"channel": {"file": save(tmp_path, **GOOD)} | keys})
