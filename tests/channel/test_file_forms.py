"""Every form of channel file, in every container, and what is said of a faulty one."""

import pickle
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import yaml

from ofdmsim.channel.files import containers as stored
from ofdmsim.channel.files.containers import AXES, contents_of
from ofdmsim.errors import InputError
from tests.channel.saving import (
    LINK,
    PREFIX_S,
    SAMPLE_S,
    SAVERS,
    SYMBOL_S,
    Tones,
    error_db,
    met,
    replayed,
    save,
)
from tests.setups import command, point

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
        ((3, 2, 1, 4), np.complex64, True),
        ((1, 1, 2, 4), np.complex64, True),
        ((1, 1, 1, 1), np.complex128, True),
    ],
)
def test_gains_and_delays_come_back(tmp_path, container, form, shape, precision, squeezed):
    tones, delays = Tones(shape), DELAYS[: shape[-1]]
    arrays = in_form(form, tones(TIMES).astype(precision), delays)
    if squeezed and form != "matlab":
        arrays = {name: np.squeeze(values) for name, values in arrays.items()}
    rate = {"file_rate_hz": RATE_HZ} if "a" in arrays else {}
    source = read(save(tmp_path, container, **arrays), *shape[1:3], **rate)
    count = 1 if form == "matlab" else shape[0]
    wanted = tones.in_windows()[met(source, range(count))[0]]
    assert error_db(replayed(source, range(count))[0], wanted) < -35
    assert source.delays == pytest.approx((delays - delays.min()) / SAMPLE_S)
    assert source.prior.true_paths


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
    order = met(source, range(3))[0]
    assert error_db(gains, tones.in_windows()[order]) < -150
    first = delays.min(axis=(1, 2, 3), where=delays > 0, initial=1, keepdims=True)
    assert paths.delays[:, 5] == pytest.approx(np.maximum(delays - first, 0)[order] / SAMPLE_S)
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


def test_files_that_matlab_itself_wrote_are_read():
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
    fields = contents_of(folder / "teststruct_7.4_GLNX86.mat")
    assert fields["teststruct/doublefield"]() == pytest.approx(np.array([[2**0.5, np.e, np.pi]]))
    angles = contents_of(folder / "testhdf5_7.4_GLNX86.mat")["testdouble"]()
    assert angles[slice(None), slice(None)] == pytest.approx(np.pi / 4 * np.arange(9)[None])


GAINS = Tones((3, 2, 1, 4))(TIMES)
GOOD = in_form("ours", GAINS, DELAYS)
RAYS = {"gains": GAINS[..., 0], "rate_hz": None, "dopplers_hz": np.ones(4)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"gains": None, "g": GAINS},
            r"holds 'g' \(3, 2, 1, 4, 13\), .*{gains: g, delays_s: delays_s}",
        ),
        ({"delays_s": None}, "has 'gains', but no array 'delays_s'"),
        ({"rate_hz": None}, "has 13 time steps, but no 'rate_hz'"),
        ({"rate_hz": -1}, "'rate_hz' must be one positive number"),
        ({"rate_hz": None, "sampleTimes": TIMES**2}, "must rise in equal steps"),
        ({"gains": GAINS[:, :1]}, r"does not fit 2 rx and 1 tx .* 'gains' \(3, 1, 1, 4, 13\)"),
        ({"gains": GAINS.swapaxes(1, 2)}, "does not fit 2 rx and 1 tx"),
        ({"gains": GAINS[:0]}, "'gains' is empty"),
        ({"gains": 0 * GAINS}, "every value of 'gains' is 0"),
        ({"gains": np.array(["x"])}, "'gains' is not a plain array of numbers"),
        ({"gains": GAINS[..., :9]}, "9 time steps last 0.081 ms, but a trial .* 0.108 ms"),
        ({"gains": GAINS * [[[[[1]]]], [[[[1]]]], [[[[np.nan]]]]]}, "NaN .* in realisation 2"),
        ({"gains": Tones((30, 2, 1, 4), 1.2)(TIMES)}, "111111 Hz is too low for its Doppler"),
        ({"delays_s": DELAYS[:3]}, r"'delays_s' does not fit 'gains'; .* 'delays_s' \(3,\)"),
        ({"delays_s": 1e9 * DELAYS}, "span 900 s, .* give them in seconds"),
        ({"delays_s": 1e-9 * DELAYS}, "9e-16, which is plainly not in seconds"),
        ({"delays_s": [0, 0, 0, -1]}, "span 1 s"),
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
        ({"file_spacing_hz": 1e4}, "file_spacing_hz: .* holds paths"),
        ({"file_arrays": {"gains": "gain"}}, "file_arrays.gains: .* did you mean 'gains'"),
        ({"file_arrays": {"gains": "a", "response": "b"}}, "either response or gains"),
        ({"file_axes": ["rx", "path", "time"]}, "file_axes: .* only 3 axes are named"),
        ({"file_axes": ["rx", "rx"]}, "file_axes: names 'rx' twice"),
        ({"file_axes": ["rx", "subcarrier"]}, "file_axes: .* no axis 'subcarrier'"),
        ({"fdT": 0.1}, "fdT: the file holds the whole channel"),
        ({"profile": "eva"}, "profile: the file holds the whole channel"),
        ({"file": None, "fdT": 0.1, "normalise": "trial"}, "normalise: needs a file"),
    ],
)
def test_keys_that_do_not_go_with_a_file_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        point(LINK | {"channel": {"file": save(tmp_path, **GOOD)} | keys})


STATIC = {"gains": GAINS[..., 0], "delays_s": DELAYS}


@pytest.mark.parametrize(
    ("arrays", "name", "meaning"),
    [
        *((STATIC, n, "Doppler shifts") for n in ("doppler", "Dopplers", "doppler_hz", "fd", "nu")),
        *((STATIC, n, "the rate") for n in ("rate", "fs", "SampleRate", "sampling_frequency", "t")),
        (STATIC, "rate_hz", "no time axis"),
        (GOOD, "bandwidth", "the band"),
        (GOOD, "path_loss_db", "a factor of the gains"),
        (GOOD | {"gains": GAINS.real}, "gains_imag", "the other half"),
    ],
)
def test_an_array_that_looks_meant_for_us_is_not_passed_over(tmp_path, arrays, name, meaning):
    file = save(tmp_path, **arrays, **{name: np.ones(4)})
    with pytest.raises(InputError, match=rf"'{name}'.*{meaning}.*{{ignore: \[{name}\]}}"):
        read(file)
    read(file, file_arrays={"ignore": name})


def test_doppler_shifts_may_have_any_name(tmp_path):
    tones = Tones((1, 2, 1, 4), tones=1)
    arrays = {"gains": tones.amplitudes[..., 0], "delays_s": DELAYS, "doppler": tones.hertz[..., 0]}
    source = read(save(tmp_path, **arrays), file_arrays={"dopplers_hz": "doppler"})
    assert error_db(replayed(source, [0])[0], tones.in_windows()) < -150


def test_notes_beside_a_whole_channel_are_passed_over(tmp_path):
    notes = {"max_doppler_hz": 900, "speed_kmh": 500, "fs": 2e6, "aoa": np.ones((3, 4))}
    of_decode = dict.fromkeys(["start_sample", "snr_db", "cfo_hz", "error_db"], np.ones(3))
    of_decode |= {"band_gain": 2.0, "bandwidth_hz": 2e6, "crc_ok": [True, False, True]}
    source = read(save(tmp_path, **GOOD, **notes, **of_decode))
    assert sorted(met(source, range(3))[0]) == [0, 1, 2]


@pytest.mark.parametrize("container", ["v7.mat", "v73.mat", "plain.npz"])
def test_matlabs_transmit_antennas_are_not_taken_for_receive_antennas(tmp_path, container):
    arrays = in_form("matlab", Tones((1, 1, 2, 4))(TIMES), DELAYS)
    file = save(tmp_path, container, **arrays | {"pathGains": arrays["pathGains"][..., 0]})
    read(file, rx=1, tx=2)
    with pytest.raises(InputError, match=r"does not fit 2 rx and 1 tx .*\[time, path, tx, rx\]"):
        read(file, rx=2, tx=1)
    read(file, rx=2, tx=1, file_axes=["time", "path", "rx"])


@pytest.mark.parametrize("container", SAVERS)
@pytest.mark.parametrize("order", [(4, 3, 2, 1, 0), (1, 2, 3, 4, 0), (3, 0, 4, 2, 1)])
def test_arrays_may_have_any_names_and_any_order_of_axes(tmp_path, container, order):
    tones, delays = Tones((3, 2, 1, 4)), np.outer([1, 0.5, 2], DELAYS)
    own = delays if order.index(0) < order.index(3) else delays.T
    file = save(tmp_path, container, g=tones(TIMES).transpose(order), d=own, r=RATE_HZ)
    names = {"gains": "g", "delays_s": "d", "rate_hz": "r"}
    source = read(file, file_arrays=names, file_axes=[AXES[axis] for axis in order])
    (gains, paths), places = replayed(source, range(3)), met(source, range(3))[0]
    assert error_db(gains, tones.in_windows()[places]) < -35
    assert paths.delays[:, 0, 0, 0] == pytest.approx(delays[places] / SAMPLE_S)


def test_arrays_may_lie_in_a_structure_or_a_group(tmp_path):
    arrays = in_form("matlab", GAINS, DELAYS)
    info = {"PathDelays": arrays.pop("pathDelays"), "AveragePathGains": np.zeros(4), "Name": "C"}
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"info": info, "txWaveform": np.ones((9, 1))})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"run{n}/{name}": one for name, one in GOOD.items() for n in (1, 2)})
    with pytest.raises(InputError, match="either of 'run1/gains' and 'run2/gains'"):
        read(str(tmp_path / "a.h5"))
    names = {name: f"run2.{name}" for name in GOOD}
    for source in read(str(tmp_path / "a.mat")), read(str(tmp_path / "a.h5"), file_arrays=names):
        assert error_db(replayed(source, [0])[0], Tones((3, 2, 1, 4)).in_windows()[:1]) < -35


@pytest.mark.parametrize(
    ("arrays", "keys"),
    [
        ({"a": Tones((2, 2, 1, 4))(TIMES)[:, :, 0], "tau": np.tile(DELAYS, (2, 1))}, "file_axes"),
        (GOOD | {"a": GAINS[:, None, :, None], "tau": DELAYS}, "file_arrays"),
        ({"g": GAINS, "delays": DELAYS}, "file_arrays"),
    ],
)
def test_a_file_with_no_single_reading_gets_keys_that_work(tmp_path, arrays, keys):
    file = save(tmp_path, **arrays | {"rate_hz": RATE_HZ})
    with pytest.raises(InputError, match=f"write {keys}") as failure:
        read(file)
    for name, values in arrays.items():
        assert f"'{name}' {np.shape(values)}" in str(failure.value)
    read(file, **yaml.safe_load(re.search(r"write (\w+: [^]}]*.)", str(failure.value))[1]))


@pytest.mark.parametrize("container", ["v7.mat", "v73.mat"])
@pytest.mark.parametrize("by_link", [False, True])
def test_quadrigas_delays_drift(tmp_path, container, by_link):
    tones, times = Tones((1, 2, 1, 4)), np.arange(120) / RATE_HZ
    slopes = np.array([[4e-4, -1e-4, 0, 2e-4], [3e-4, -1e-4, 1e-4, 0]])[:, None, :, None]
    slopes = slopes if by_link else slopes[:1]

    def delays(seconds):
        return 5e-6 + DELAYS[:, None] + slopes * seconds

    saved = delays(times) if by_link else delays(times)[0, 0]
    source = read(
        save(tmp_path, container, coeff=tones(times)[0], delay=saved), file_rate_hz=RATE_HZ
    )
    trial = met(source, range(10))[1].tolist().index(5)
    gains, paths = replayed(source, [trial])
    assert error_db(gains, tones.in_windows(30)) < -60
    wanted = delays(SYMBOL_S * np.arange(30, 36) + PREFIX_S + 16 * SAMPLE_S)
    wanted = np.moveaxis(wanted - delays(times[60:72]).min(), -1, 0) / SAMPLE_S
    assert paths.delays[0] == pytest.approx(np.broadcast_to(wanted, (6, 2, 1, 4)), abs=1e-9)


def test_a_drifting_path_may_have_any_delay_while_it_is_silent(tmp_path):
    rise = np.sin(np.pi / 2 * np.clip((np.arange(120) - 63) / 40, 0, 1)) ** 2
    delays = np.array(
        [np.full(120, 3e-6), np.where(rise > 0, 4e-6 + 1e-11 * np.arange(120), np.nan)]
    )
    file = save(tmp_path, gains=[np.ones(120), rise], delays_s=delays, rate_hz=RATE_HZ)
    source = read(file, rx=1)
    drawn, stretches = replayed(source, range(10))[1].delays, met(source, range(10))[1]
    assert drawn[stretches >= 5, ..., 1] == pytest.approx(1e-6 / SAMPLE_S, rel=2e-3)
    assert np.isfinite(drawn).all()


def declare_terabytes(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("gains", (10**5, 2, 1, 15, 10**5), "c8", chunks=(1, 1, 1, 15, 100))
        file.update(delays_s=1e-7 * np.arange(15), rate_hz=RATE_HZ)


def save_20_000_paths(path):
    with path.open("wb") as file:
        np.savez(file, gains=np.ones((2, 2, 1, 20_000)), delays_s=np.linspace(0, 1e-6, 20_000))


def declare_a_large_mat(path):
    scipy.io.savemat(path, {"gains": np.ones((3, 7)), "delays_s": 0}, appendmat=False)
    shapes = (np.array(shape, "i4").tobytes() for shape in ((3, 7), (30_000, 20_000)))
    path.write_bytes(path.read_bytes().replace(*shapes))


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (declare_terabytes, "the limit is 1,000,000,000 numbers"),
        (save_20_000_paths, "20,000 paths, and the limit is 2,048"),
        (declare_a_large_mat, "is 50,000,000 numbers; save it with -v7.3"),
    ],
)
def test_an_oversized_file_is_refused_under_caps_on_memory_and_time(tmp_path, write, limit):
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    write(tmp_path / "large")
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(LINK | {"channel": {"file": "large"}}))
    done = command("check", tmp_path / "a.yaml", preexec_fn=cap)
    assert done.returncode == 2 and limit in done.stderr and done.stderr.count("\n") == 1
