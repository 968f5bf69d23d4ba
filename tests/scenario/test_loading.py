import shutil

import pytest

import ofdmsim
from tests.setups import ROOT, SMALL, scenario

FILE = """\
trials: 2
ebn0_db: 10
antennas: {tx: 2, rx: 2}
channel:
  profile: gsm_tu6
  fdT: 0.1
receivers:
  ekf: {estimator: bem_ekf}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, changes=None):
        (tmp_path / "link.yaml").write_text(text, encoding="utf-8")
        return ofdmsim.load_scenario(tmp_path / "link.yaml", changes)

    return load


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fdT", "fdt", "link.yaml:6: channel.fdt: unknown key; did you mean 'fdT'?"),
        ("  fdT: 0.1", "  fdT: 0.1\n  fdT: 0.2", ":7: channel.fdT: duplicate key, also on line 6"),
        ("trials: 2", "snr_db: 3", ":1: snr_db: give either ebn0_db or snr_db, not both"),
        ("ebn0_db: 10", "", "needs ebn0_db or snr_db"),
        (
            "gsm_tu6",
            "{delays_ns: [0, 1e5], powers_db: [0, 0]}",
            ":5: channel.profile: a delay of 200",
        ),
        ("gsm_tu6", "gsm_tu", ":5: channel.profile: unknown profile 'gsm_tu'; did you mean"),
        ("gsm_tu6", "tdl_a", ":5: channel.profile: 'tdl_a' needs delay_spread_ns"),
        ("gsm_tu6", "{delays_ns: [0, -1], powers_db: [0, 0]}", "profile.delays_ns[1]: should be"),
        ("gsm_tu6", "{delays_ns: [0], power_db: [0]}", "profile.power_db: unknown key; did you"),
        ("rx: 2", "rx: 1", ":8: receivers.ekf: detector 'qr' cannot separate 2 streams"),
        ("rx: 2", "rx: true", ":3: antennas.rx: true or false makes no sense here"),
        ("rx: 2", "rx: 1.5", ":3: antennas.rx: should be a valid integer"),
        ("0.1", "nan", ":6: channel.fdT: should be a finite number"),
        ("fdT: 0.1", "speed_kmh: 300", ":6: channel.speed_kmh: needs ofdm.carrier_hz"),
        ("fdT: 0.1", "fading: jakes", ":4: channel: needs fdT or speed_kmh"),
        ("bem_ekf", "bem_ekg", ":8: receivers.ekf.estimator: unknown estimator 'bem_ekg'; did"),
        ("bem_ekf", "bem_ekf, bemsize: 2", ":8: receivers.ekf.bemsize: unknown key for estimator"),
        ("bem_ekf", "bem_ekf, bem_size: 0", ":8: receivers.ekf.bem_size: should be greater"),
        ("trials: 2", "cfo: {value: [[0.1, 0.2]]}", ":1: cfo.value: the table needs 2 row(s)"),
        ("trials: 2", "frame: {pilots: 0}", "receivers.ekf: estimator 'bem_ekf' needs known"),
        ("trials: 2", "frame: {warmup_symbols: 50}", ":1: frame.warmup_symbols: 50 leaves none"),
        ("trials: 2", "users: {count: 3, subcarriers: 50}", "users.subcarriers: 3 user(s) with"),
        ("trials: 2", "sweep: {channel.fdT: [0.1, -1]}", ":1: channel.fdT: should be greater"),
        ("trials: 2", "sweep: {chanel.fdT: [0.1]}", ":1: chanel: unknown key; did you mean"),
        ("trials: 2", "sweep: {receivers.x.bem: [ce]}", "there is no receiver 'x'"),
        ("trials: 2", "sweep: {ebn0_db: 0:30:-5}", ":1: sweep.ebn0_db: steps of 30 never get"),
        ("trials: 2", "sweep: {ebn0_db: [1, 1.0]}", ":1: sweep.ebn0_db: lists 1.0 twice"),
        ("trials: 2", "plots: [{y: bre}]", ":1: plots[0].y: 'bre' is not a metric"),
        ("trials: 2", "plots: [{y: ber, trial: 16}]", "plots[0].trial: there are only 16"),
        ("trials: 2", "sweep: {seed: [1]}\nplots: [{y: ber, where: {seed: 2}}]", "2 is not among"),
        ("bem_ekf}", "lmmse}\nframe: {pilots: 0, training_symbols: 2}", "ekf.window: without"),
        ("ebn0_db: 10", "ebn0_db: 0,5,10", "a list needs brackets"),
        ("trials: 2", "extends: link.yaml", "extends this file in turn"),
        ("rx: 2}", "rx: 2", "link.yaml:4: not valid YAML"),
    ],
)
def test_bad_input_names_the_file_line_key_and_cause(load, old, new, message):
    with pytest.raises(ofdmsim.InputError) as error:
        load(FILE.replace(old, new))
    assert message in str(error.value) and "\n" not in str(error.value)


def test_scalars_are_typed_as_people_mean_them(load):
    text = FILE.replace("0.1", "1e-5").replace("ekf:", "no:")
    loaded = load(text + "seed: 010\nofdm: {sample_rate_hz: 2e6}\nsweep: {ebn0_db: 5:5:30}")
    point = loaded.points[0]
    assert loaded.sweep == {"ebn0_db": [5, 10, 15, 20, 25, 30]}
    assert (point.model.fading.doppler, point.seed, point.names) == (1e-5, 10, ["no"])


@pytest.mark.parametrize(
    "values", ["0:0.1:0.3", ["0:0.1:0.2", 0.3], {"start": 0, "stop": 0.3, "step": 0.1}]
)
def test_ranges_include_their_stop_exactly(values):
    assert scenario(SMALL, {"sweep.channel.fdT": values}).sweep["channel.fdT"] == [0, 0.1, 0.2, 0.3]


def test_several_keys_form_a_grid_and_labels_may_hold_dots():
    receivers = {"v1.2": {"estimator": "bem_ekf"}}
    sweep = {"receivers.v1.2.bem_size": [1, 2], "ebn0_db": [0, 10, 20]}
    points = scenario(SMALL, {"receivers": receivers, "sweep": sweep}).points
    assert [p.receivers["v1.2"].estimator.bem_size for p in points] == [1, 1, 1, 2, 2, 2]
    assert [p.model.noise_variance for p in points[:3]] == pytest.approx([1, 0.1, 0.01])


def test_overriding_a_swept_key_replaces_its_sweep(load):
    swept = FILE + "sweep: {ebn0_db: [0, 5], channel.fdT: [0, 0.1]}"
    loaded = load(swept, {"ebn0_db": 7, "channel.fdT": (0.2, 0.3)})
    assert loaded.sweep == {"channel.fdT": [0.2, 0.3]} and loaded.points[1].settings.ebn0_db == 7


def test_swept_sections_keep_other_keys_and_yield_to_overrides():
    sweep = {"ofdm": [{"subcarriers": 16, "modulation": "bpsk"}, {"subcarriers": 64}]}
    sweep["cfo.value"] = [0.1, 0.2]
    points = scenario(SMALL | {"sweep": sweep}, {"ofdm.modulation": "16qam", "cfo": None}).points
    ofdm = [point.settings.ofdm for point in points]
    assert [(o.subcarriers, o.cyclic_prefix, o.modulation) for o in ofdm] == [
        (16, 4, "16qam"),
        (64, 4, "16qam"),
    ]
    assert points[0].source.cfo_value is None


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("ofdm: {spreading: afdm}", {"ofdm.spreading.c1": 0.01}),
        ("", {"ofdm.spreading": "AFDM", "ofdm.spreading.c1": 0.01}),
        ("sweep: {ofdm.spreading: [afdm]}", {"ofdm.spreading.c1": 0.01}),
        ("sweep: {ofdm: [{spreading: afdm}]}", {"ofdm.spreading.c1": 0.01}),
        ("ofdm: {spreading: afdm}\nsweep: {ofdm.spreading.c1: [0.01]}", {}),
        ("ofdm: {spreading: afdm}\nsweep: {ofdm.spreading: [{c1: 0.01}]}", {}),
    ],
)
def test_a_spreading_given_by_name_keeps_its_kind_when_a_chirp_rate_is_set(load, text, changes):
    (point,) = load(f"snr_db: 10\nchannel: {{fdT: 0.1}}\n{text}", changes).points
    assert point.resolved()["ofdm"]["spreading"] == {"kind": "afdm", "c1": 0.01}


def test_a_chirp_rate_on_another_spreading_is_refused(load):
    with pytest.raises(ofdmsim.InputError, match="c1: only afdm has chirp rates, and 'dft' has"):
        load(FILE + "ofdm: {spreading: dft}", {"ofdm.spreading.c1": 0.01})


def test_a_swept_key_may_repeat_what_a_standard_sets():
    link = {"snr_db": 5, "nr": {"mcs": 4, "prbs": 2}, "channel": {"fdT": 0.01}}
    sweep = {"ofdm.modulation": ["qpsk"]}
    assert scenario(link | {"sweep": sweep}).sweep == sweep


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"receivers": 5, "sweep": {"receivers.a.bem": ["ce"]}}, "there is no receiver 'a'"),
        ({"channel": {"file": "~no such user/gains.npz"}}, "gains.npz: is not a file"),
    ],
)
def test_a_receiver_or_home_folder_that_does_not_exist_is_named(sections, message):
    with pytest.raises(ofdmsim.InputError, match=message):
        scenario(SMALL | sections)


@pytest.mark.parametrize(
    "change", [{"cof": None}, {"receivers.EKF.bem": "ce"}, {"receivers.x": None}, {"extends": "a"}]
)
def test_an_override_that_would_miss_its_mark_is_refused(change):
    with pytest.raises(ofdmsim.InputError, match=f"--set: {next(iter(change))}: "):
        scenario(SMALL, change)


def test_a_label_that_names_an_estimator_selects_it():
    receivers = {"perfect": None, "LMMSE": {"detector": "ml"}, "ls": {"estimator": "kalman"}}
    built = scenario(SMALL, {"receivers": receivers}).points[0].receivers.values()
    assert [receiver.settings["estimator"] for receiver in built] == ["perfect", "lmmse", "kalman"]


@pytest.mark.parametrize(
    ("label", "options", "offset"),
    [
        ("soft_ekf", None, 2.3),
        ("lmmse", None, 0.45),
        ("map", None, -4),
        ("bem_ekf", {"acquisition": "em"}, 4),
    ],
)
def test_an_offset_beyond_a_search_is_warned_of(label, options, offset):
    changes = {"receivers": {label: options}, "cfo": {"value": offset}, "frame.training_symbols": 2}
    with pytest.warns(ofdmsim.InputWarning, match=f"receivers.{label}: finds offsets up to"):
        scenario(SMALL, changes)


def test_speed_gives_the_doppler():
    changes = {"ofdm.carrier_hz": 5e9, "channel": {"speed_kmh": 300}}
    model = scenario(SMALL | {"ofdm": {}}, changes).points[0].model
    assert model.fading.doppler == pytest.approx(0.1, rel=1e-3)


@pytest.mark.filterwarnings("error:.*has no effect")
@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda p: p.stem)
def test_examples_have_no_idle_option_and_resolve_to_the_same_points(load, tmp_path, path):
    shutil.copy(ROOT / "configs/cutting.npz", tmp_path)  # which replay.yaml reads
    original = ofdmsim.load_scenario(path)
    again = load(original.to_yaml())
    assert [p.resolved() for p in again.points] == [p.resolved() for p in original.points]
