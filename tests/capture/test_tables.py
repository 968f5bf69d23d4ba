"""Tables of samples, as programs and spreadsheets save them."""

import re

import numpy as np
import pytest

from ofdmsim import InputError, InputWarning
from ofdmsim.capture.readers import open_recording
from tests.radio import noise

pytestmark = pytest.mark.filterwarnings("error::ofdmsim.InputWarning")

SAMPLES = noise((300,)).round(4)


def rows(form="{i},{q}"):
    each = enumerate(SAMPLES.tolist())
    return [form.format(n=n, t=n / 20e6, x=x, i=x.real, q=x.imag, a=abs(x)) for n, x in each]


@pytest.fixture
def read(tmp_path):
    def samples(lines, variable=None, encoding="utf-8", end="\n"):
        (path := tmp_path / "a.csv").write_bytes(end.join(lines).encode(encoding))
        recording = open_recording(path, sample_rate_hz=1e6, variable=variable)
        return recording.read(0, recording.count)

    return samples


TABLES = {
    "pandas' complex series": [",0", *rows("{n},{x}")],
    "pandas' own headings": ["0,1", *rows()],
    "an index and a time": [",t,I,Q", *rows("{n},{t},{i},{q}")],
    "a time without a heading": rows("{t} {i} {q}"),
    "a coarse time": ["Time (s),I (V),Q (V)", *rows("{t:.6f},{i},{q}")],
    "Q first, and a further column": ["imag;level;real", *rows("{q};{a};{i}")],
    "an index named i": ["i,re,im", *rows("{n},{i},{q}")],
    "a column of text": ["stamp,I,Q", *rows("12:00:00.{n},{i},{q}")],
    "titles and units": ["Capture 7", "Sample rate,20000000", "", "I,Q", "V,V", *rows()],
    "minus signs": ["I,Q", *(row.replace("-", "\N{MINUS SIGN}") for row in rows())],
    "quoted decimal commas": [row.replace(".", ",") for row in rows('"{i}","{q}"')],
    "decimal commas and spaces": [row.replace(".", ",") for row in rows("{i} {q}")],
    "a delimiter at each end of line": ["I;Q;", *rows("{i};{q};"), ";;", ""],
    "numpy's heading": ["# Q I", *rows("{q} {i}")],
    "negatives in brackets": [re.sub(r"-([\d.]+)", r"(\1)", row) for row in rows()],
    "pairs in brackets": rows("({i},{q})"),
    "dashes for units": ["I,Q", "-,-", *rows()],
    "spaced complex numbers": rows("{i} + {q}i"),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_samples_are_found_among_the_columns(read, name):
    np.testing.assert_allclose(read(TABLES[name]), [SAMPLES], atol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_any_usual_encoding_and_end_of_line(read, encoding, end):
    found = read(["Q (µV)\tI (µV)", *rows("{q}\t{i}")], None, encoding, end)
    np.testing.assert_allclose(found, [SAMPLES], atol=1e-6)


def test_headings_pair_the_antennas(read):
    found = read(["I1,I2,Q1,Q2", *rows("{i},{q},{q},{i}")])
    np.testing.assert_allclose(found, [SAMPLES, 1j * SAMPLES.conj()], atol=1e-6)


def test_columns_are_chosen_by_heading_or_number(read):
    table = ["level,CH2,CH1", *rows("{a},{q},{i}")]
    for variable in ("CH1,CH2", "3,2"):
        np.testing.assert_allclose(read(table, variable), [SAMPLES], atol=1e-6)
    with pytest.raises(InputError, match="no column 'CH3'"):
        read(table, "CH1,CH3")
    with pytest.warns(InputWarning), pytest.raises(InputError, match=r"3 column.*--variable"):
        read(table)


@pytest.mark.parametrize("row", [0, 1, 150, 250])
@pytest.mark.parametrize("fault", ["0.5,", ",0.5", "n/a,0.5", "n/a,n/a", "x,0.5", "0.5", "1,2,3"])
def test_a_faulty_row_is_named_by_its_line(read, row, fault):
    lines = rows()
    lines[row] = fault
    with pytest.raises(InputError, match=f"a.csv:{row + 2}: "):
        read(["I,Q", *lines])


@pytest.mark.parametrize("fault", ["0.5,", "n/a,0.5", "0.5,x"])
def test_a_faulty_first_row_is_not_taken_for_headings(read, fault):
    with pytest.raises(InputError, match=r"a\.csv:1: "):
        read([fault, *rows()])


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([*rows()[:9], ",", *rows()[9:]], "a.csv:10: rows without any value"),
        ([*rows(), "0.5"], "a.csv:301: the last row is incomplete"),
        (["CH1,CH2", *rows()], "so it takes 'CH1', 'CH2'"),
    ],
)
def test_what_is_assumed_is_said(read, lines, words):
    with pytest.warns(InputWarning, match=words):
        np.testing.assert_allclose(read(lines), [SAMPLES], atol=1e-6)


def test_i_without_q_is_refused(read):
    with pytest.raises(InputError, match=r"1 column\(s\) headed as I, and 0 as Q"):
        read(["I", *rows("{i}")])


def test_a_real_signal_against_time_is_refused(read):
    with pytest.raises(InputError, match="one real column"):
        read(["t,volts", *rows("{t},{i}")])


def test_thousands_separators_are_not_read_as_decimal_marks(read):
    with pytest.raises(InputError, match="thousands separators"):
        read([f"{round(999 * x.real):,}\t{round(999 * x.imag):,}" for x in SAMPLES])
