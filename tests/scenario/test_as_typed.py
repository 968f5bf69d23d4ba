"""Scenario files as people save and type them."""

import codecs
import json
import warnings

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import ofdmsim
from ofdmsim.scenario.documents import parse_yaml, summary
from ofdmsim.scenario.schema import json_schema
from tests.setups import ROOT, SMALL

CLEAN = """\
# Café, 300 km/h \u2013 5 GHz
ofdm: {modulation: qpsk, subcarriers: 64}
channel:
  profile: gsm_tu6
  fdT: 0.1
cfo: {value: -0.1}
receivers:
  a: {estimator: bem_ekf, bem: gce, bem_size: 2}
  b: {estimator: bem_ekf, bem: gce, bem_size: 3}
sweep:
  ebn0_db: [-5, 2.5]
  ofdm.modulation: [qpsk, 16qam]
"""
MERGED = CLEAN.replace("a: {", "a: &a {").replace(
    "b: {estimator: bem_ekf, bem: gce,", "b: {<<: *a,"
)
SHARED = "defaults: &d {estimator: bem_ekf, bem: gce}\n" + CLEAN.replace(
    "estimator: bem_ekf, bem: gce", "<<: [*d]"
)


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "a.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return ofdmsim.load_scenario(tmp_path / "a.yaml")

    return load


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        codecs.BOM_UTF16_BE + CLEAN.replace("\n", "\r\n").encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\t \n").replace(": 0.1", ":\t0.1"),
        CLEAN.replace("qpsk", "QPSK").replace("16qam", "16-QAM").replace("gsm_tu6", "GSM-TU6"),
        CLEAN.replace("qpsk", "4-QAM").replace("bem_ekf", "BEM_EKF").replace("gce", "GCE"),
        CLEAN.replace("-", "\u2212").replace("0.1\n", "1e\u22121\n"),
        CLEAN.replace("64", '"64"').replace("-5", "'-5'").replace("2.5", '"2.5"'),
        CLEAN.replace("-0.1", '"\u22120.1"').replace("  ", "\xa0\xa0"),
        f"---\n{CLEAN}...\n",
        MERGED,
        SHARED,
    ],
    ids=range(16),
)
def test_it_equals_the_clean_file(load, content):
    assert load(content).to_yaml() == load(CLEAN).to_yaml()


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("fdT: 0.1", "fdT: 0,1"), "a.yaml:5: channel.fdT: .*decimal comma"),
        (CLEAN.replace("-0.1", "-0,1"), "a.yaml:6: cfo.value: .*decimal comma"),
        (CLEAN.replace("[-5, 2.5]", "0:2,5:10"), "a.yaml:11: ebn0_db: .*decimal comma"),
        (CLEAN.replace("  fdT", "\tfdT"), "a.yaml:5: indented with a tab"),
        ("", "is empty"),
        ("# only a comment", "is empty"),
        ("- 1", "does not hold `key: value`"),
        (f"{CLEAN}---\n{CLEAN}", "a second document"),
        ("seed: !!python/object/apply:os.getpid []", "tag .* is not supported"),
        ("a: &a [*a]", "no anchor &a"),
        (MERGED.replace("gce", "gcee"), "a.yaml:8: receivers.a.bem"),
        (b"seed: 1\n\x00\x01" + CLEAN.encode(), "a.yaml:2: not text"),
        ("#" * 300_000, "limit of 256 KiB"),
        ("a: " + "[" * 100_000, "limit of 32 levels"),
        (BOMB, "limit of 25000 values"),
        (CLEAN + "  seed: 0:9999", "40000 points, and the limit is 10000"),
        (CLEAN + "  seed: 0:1e-300:1e300", "more than 10000 values"),
        (CLEAN + "frame: {symbols: 1e12}", "frame.symbols: one trial would need about .* GB"),
        (CLEAN + "trials: 1e12", "trials: should be less than or equal to 10000000"),
        (CLEAN + "trials: {min: 50, max: 20}", "trials.max: 20 is less than trials.min"),
    ],
    ids=range(20),
)
def test_the_cause_is_named(load, content, message):
    with pytest.raises(ofdmsim.InputError, match=message):
        load(content)


def test_possible_decimal_commas_in_a_list_are_warned_of(load):
    with pytest.warns(ofdmsim.InputWarning, match=r"a.yaml:11: .*read as \[0, 5, 1, 25\]"):
        load(CLEAN.replace("[-5, 2.5]", "[0,5, 1,25]"))
    with warnings.catch_warnings(action="error"):
        load(CLEAN.replace("[-5, 2.5]", "[0,5,10,15]"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_label_keeps_its_letters(load, encoding):
    text = "# coding: latin-1\n" + CLEAN.replace("  a:", "  idéal \u2013 5 µs:")
    assert load(text.encode(encoding)).points[0].names[0] == "idéal \u2013 5 µs"


def test_bytes_that_are_no_text_are_refused(load):
    with pytest.raises(ofdmsim.InputError, match=r"a.yaml: is not text .* save it as UTF-8"):
        load(b"trials: 2 # \x81\x8d\n")


PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False)
    | st.text("abc -:#'\"é019.e", max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("no 1", max_size=3), inner),
    max_leaves=8,
)  # fmt: skip


@given(PLAIN)
def test_any_plain_data_reads_back(data):
    assert parse_yaml(json.dumps(data, ensure_ascii=False), "a").data == data


@pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.text("[]{}:,-*&!|>'\"\\ \n\t09.ex<", max_size=4),
)
def test_a_damaged_file_loads_or_gets_one_line(tmp_path_factory, start, length, insert):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(CLEAN[:start] + insert + CLEAN[start + length :], encoding="utf-8")
    try:
        assert ofdmsim.load_scenario(path).points
    except ofdmsim.InputError as error:
        assert str(error).startswith(f"{path}:") and "\n" not in str(error)


KEYS = "seed trials ofdm ofdm.modulation users.count frame.pilots channel.profile cfo.value bounds"
KEYS += " receivers receivers.ekf receivers.ekf.assume sweep sweep.cfo.value traces plots"


@given(st.sampled_from(KEYS.split()), PLAIN)
def test_any_value_under_any_key_loads_or_is_refused(key, value):
    try:
        assert ofdmsim.load_scenario(SMALL, {key: value}).points
    except ofdmsim.InputError as error:
        assert key.split(".")[0] in str(error) or key == "sweep.cfo.value"


def test_the_json_schema_accepts_the_examples_and_finds_mistakes():
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.check_schema(validator.schema)
    for path in ROOT.glob("configs/**/*.yaml"):
        validator.validate(parse_yaml(path.read_text(encoding="utf-8"), path.name).data)
    for old, new in (("fdT", "fdt"), ("bem_size: 2", "bem_size: 0"), ("bem_ekf", "kf")):
        assert not validator.is_valid(yaml.safe_load(CLEAN.replace(old, new)))


def test_an_example_is_summed_up_in_its_first_sentence(tmp_path):
    path = tmp_path / "example.yaml"
    path.write_text("# At 3.5 GHz, on\n# a train. It is quick.\ntrials: 2\n# Not this.\n")
    assert summary(path) == "At 3.5 GHz, on a train."
