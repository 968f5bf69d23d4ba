"""Figures at a journal's widths, the user's axes and style, and exports for LaTeX."""

import shutil
import subprocess
from pathlib import Path

import matplotlib
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ofdmsim
from tests.setups import SMALL, run, scenario

AWKWARD = ["a_b & c", "50% \\input{x}", "[1] $x$ #~^"]
LINK = SMALL | {
    "cfo": None,
    "receivers": {label: {"estimator": "ls"} for label in AWKWARD},
    "sweep": {"ofdm.modulation": ["qpsk", "16qam"], "ebn0_db": [0, 5, 10]},
    "plots": [{"y": "ber", "title": "$\\alpha$ & _", "y_label": "my %", "y_limits": [1e-3, 1]}],
}
del LINK["ebn0_db"]


@pytest.fixture(scope="module")
def results():
    return run(LINK)


def texts(figure):
    figure.draw_without_rendering()
    return [text for text in figure.findobj(Text) if text.get_text() and text.get_visible()]


@pytest.mark.parametrize(("width", "inches"), [("column", 3.5), ("page", 7.16), (5, 5)])
def test_a_figure_has_its_width_with_readable_type_inside_it(results, width, inches):
    figure = results.plot("ber", "mse_channel", width=width)
    assert figure.get_figwidth() == inches
    assert min(text.get_fontsize() for text in texts(figure)) >= 7
    drawn = figure.get_tightbbox()
    assert drawn.x0 > -0.01 and drawn.x1 < inches + 0.01


def test_labels_are_mathematics_only_on_request(results):
    plain, math = (results.plot(math=asked).axes[0] for asked in (None, True))
    assert (plain.get_title(), math.get_title()) == ("\\$\\alpha\\$ & _", "$\\alpha$ & _")
    assert plain.get_ylabel() == "my %" and plain.get_ylim() == (1e-3, 1)
    with pytest.raises(ofdmsim.InputError, match="not valid mathematics"):
        results.plot({"y": "ber", "title": "$\\nosuch$"}, math=True)


def test_intervals_can_be_left_out(results):
    shown, hidden = (results.plot({"y": "ber", "intervals": it}).axes[0] for it in (True, False))
    assert shown.collections and not hidden.collections


def test_the_users_axes_and_style_are_kept(results):
    style = {"font.size": 15, "axes.prop_cycle": matplotlib.cycler(color=["red", "green"])}
    with matplotlib.rc_context(style | {"lines.linewidth": 3}):
        axes = (figure := Figure((9, 2))).subplots()
        axes.plot([0, 10], [0.1, 0.01], label="theory")
        assert results.plot("ber", ax=axes) is figure
        own = results.plot("ber").axes[0]
    assert figure.get_figwidth() == 9 and len(axes.get_legend().get_texts()) == 7
    assert own.xaxis.label.get_fontsize() == 15
    for drawn in (axes.lines[1:], own.lines):
        assert {(line.get_color(), line.get_linewidth()) for line in drawn} == {
            ("red", 3),
            ("green", 3),
        }
    with pytest.raises(ofdmsim.InputError, match="1 axes for 2 panel"):
        results.plot("ber", "mse_channel", ax=axes)


def test_a_sweep_over_names_gives_curves():
    sweep = {"ofdm.modulation": ["bpsk", "qpsk", "16qam"], "channel.fdT": [0.01, 0.1]}
    axes = run(SMALL, {"sweep": sweep, "trials": 2}).plot("mse_channel").axes[0]
    assert [line.get_xdata().tolist() for line in axes.lines] == [[0.01, 0.1]] * 3


def test_the_figures_width_is_stored_and_costs_no_trials(cli):
    ofdmsim.run(scenario(LINK), "a.h5", jobs=1)
    ofdmsim.run(scenario(LINK, {"figure.width": "column"}), "a.h5", jobs=1)
    assert ofdmsim.load_results("a.h5").plot().get_figwidth() == 3.5
    assert cli("plot", "a.h5", "--width", "wide").status == 2


@pytest.mark.parametrize("kind", ["latex", "pgfplots"])
def test_an_export_for_latex_keeps_labels_as_text(cli, kind):
    ofdmsim.run(scenario(LINK), "a.h5", jobs=1)
    for _ in range(2):  # it replaces its own output
        assert cli("export", "a.h5", "--format", kind, "-o", "part.tex").status == 0
    written = Path("part.tex").read_text(encoding="utf-8")
    assert r"a\_b \& c" in written and r"50\% \textbackslash{}input\{x\}" in written
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("compiling it needs pdflatex, pgfplots and pdftotext")
    head = r"\documentclass{article}\usepackage[a2paper]{geometry}\usepackage{pgfplots}"
    Path("paper.tex").write_text(head + r"\begin{document}\input{part}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, stdin=subprocess.DEVNULL)
    shown = subprocess.run(["pdftotext", "paper.pdf", "-"], capture_output=True, text=True).stdout
    shown = shown.replace(" ", "")
    assert "b&c" in shown and "50%\\input{x}" in shown and "[1]$x$#" in shown
