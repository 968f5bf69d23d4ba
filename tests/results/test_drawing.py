import numpy as np
import pytest

import ofdmsim
from ofdmsim.results.drawing import draw, save_figure
from ofdmsim.results.intervals import summarise
from ofdmsim.results.panels import build_panel, stored_plots
from ofdmsim.scenario.schema import PlotSection
from tests.setups import SMALL, run


@pytest.fixture(scope="module")
def results():
    receivers = SMALL["receivers"] | {r"_$\bad$": {"estimator": "perfect"}}
    sweep = {"receivers.ekf.bem_size": [1, 2], "ebn0_db": [60, 0, 10]}
    return run(SMALL, {"receivers": receivers, "sweep": sweep, "traces": ["trajectories"]})


def test_default_figure_has_log_axes_units_and_distinct_styles(results, tmp_path):
    figure = draw([results], stored_plots(results))
    assert [axes.get_yscale() for axes in figure.axes] == ["log"] * 3
    assert figure.axes[0].get_xlabel() == "$E_b/N_0$ (dB)"
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == [
        "ekf, coefficients 1",
        "ekf, coefficients 2",
        r"_\$\bad\$",
    ]
    lines = figure.axes[0].get_lines()
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == 3
    assert not any((np.asarray(line.get_ydata()) == 0).any() for line in lines)
    save_figure(figure, tmp_path / "a.png")


def test_where_selects_and_x_is_sorted(results):
    plot = PlotSection(y=["mse_gain"], where={"receivers.ekf.bem_size": 2})
    (curve,) = build_panel(plot, {"": results}).curves
    assert curve.x.tolist() == [0, 10, 60]
    np.testing.assert_array_equal(curve.y, results["mse_gain"][1, [1, 2, 0], 0])


def test_a_swept_section_is_chosen_by_a_key_in_it():
    sections = [{"subcarriers": 16, "cyclic_prefix": 4}, {"subcarriers": 32, "cyclic_prefix": 4}]
    results = run(SMALL, {"sweep": {"ofdm": sections, "ebn0_db": [0, 5]}})
    plot = PlotSection(y=["ber"], where={"ofdm": {"subcarriers": 32}})
    (curve,) = build_panel(plot, {"": results}).curves
    np.testing.assert_array_equal(curve.y, results["ber"][1, :, 0])


def test_equal_curves_are_all_drawn_and_chosen_as_they_are_spelt():
    sweep = {"ebn0_db": [80, 90], "ofdm.modulation": ["BPSK", "QPSK", "16-QAM"]}
    results = run(SMALL, {"receivers": {"perfect": None}, "sweep": sweep, "trials": 1})
    plot = PlotSection(y=["ber"], where={"ofdm.modulation": ["4-QAM", "bpsk"]})
    curves = build_panel(plot, {"": results}).curves
    assert [curve.variant for curve in curves] == ["qpsk", "bpsk"]
    assert all((curve.y == 0).all() and (curve.high > 0).all() for curve in curves)
    with pytest.raises(ofdmsim.InputError, match="no 'trials' to plot"):
        build_panel(PlotSection(y=["trials"]), {"": results})


def test_a_single_trial_is_drawn_beside_the_truth(results):
    where = {"receivers.ekf.bem_size": 2, "ebn0_db": 60}
    plot = PlotSection(y=["cfo", "true_cfo"], where=where, trial=1)
    estimate, true = build_panel(plot, {"": results}).curves
    assert (true.y == 0.1).all() and (estimate.y != results["cfo"][1, 0, 0]).all()


def test_a_panel_averages_over_chosen_users_trial_by_trial():
    name = "mse_gain_by_user"
    results = run(SMALL, {"users.count": 4, "antennas.tx": 1, "frame.pilots": 4, "ebn0_db": [5, 9]})
    given = {"y": name, "where": {"user": [1, 3]}, "average": "user", "x_label": "S", "level": 0.2}
    plot = PlotSection.parse(given)
    (curve,) = build_panel(plot, {"": results}).curves
    trials = np.array([results.trial(name, trial)[:, 0, [1, 3]].mean(axis=1) for trial in range(3)])
    expected = summarise(name, trials)
    np.testing.assert_allclose([curve.y, curve.high], [expected.mean, expected.high])
    (axes,) = draw([results], [plot]).axes
    assert axes.get_xlabel() == "S" and list(axes.lines[-1].get_ydata()) == [0.2, 0.2]


@pytest.mark.parametrize("ebn0_db", [[0, 90], [80, 90]])
def test_a_point_without_errors_is_named_and_has_no_mark(ebn0_db, tmp_path):
    receivers = {"ideal": {"estimator": "perfect", "detector": "qr"}}
    results = run(SMALL, {"receivers": receivers, "sweep": {"ebn0_db": ebn0_db}})
    figure = draw([results], [PlotSection(y=["ber"])])
    (axes,) = figure.axes
    assert all(np.isnan(line.get_ydata()[-1]) for line in axes.lines)
    assert not any(bar.size for bar in axes.collections[0].get_segments()[1:])
    assert axes.texts[0].get_text().startswith("No errors") and axes.get_xlim()[1] > 90
    assert axes.texts[0].get_text().endswith("ideal at 90" if 0 in ebn0_db else "ideal at 80, 90")
    save_figure(figure, tmp_path / "a.png")


def test_an_open_limit_runs_to_the_edge_without_stretching_the_axes():
    results = run(SMALL, {"sweep": {"ebn0_db": [0, 10]}})
    results["mse_gain_high"][0] = np.inf
    (axes,) = draw([results], [PlotSection(y=["mse_gain"])]).axes
    top = axes.collections[0].get_segments()[0][1, 1]
    assert top == axes.get_ylim()[1] < 20 * results["mse_gain"].max()
