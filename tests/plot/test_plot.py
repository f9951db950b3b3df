import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import skdither as sd
from skdither import plot
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def table():
    return sd.compare(ratios=[0.004, 0.04, 1], n_readings=[5, 25], n_trials=50, random_state=shifted(0))


def lines(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): line for line in ax.get_lines()}


def test_error_curves_can_be_told_apart(table, ax):
    assert plot.nmse_vs_ratio(table, n_readings=25, ax=ax) is ax
    curves = [lines(ax)[name] for name in table["estimator"].unique()]
    assert len({curve.get_marker() for curve in curves}) == len(curves)
    assert len({curve.get_markersize() for curve in curves}) == len(curves)
    measured = table.query("estimator == 'mean' and n_readings == 25")
    assert curves[0].get_markevery() is None
    assert_allclose(curves[0].get_xydata(), measured[["ratio", "nmse"]])
    assert [text.get_text() for text in ax.texts] == ["1", "2", "3"]


def test_error_against_count(table, ax):
    counts, bound = lines(plot.nmse_vs_count(table, ratio=0.04, ax=ax))["Cramér–Rao bound"].get_data()
    assert_allclose(bound, 0.0221436 / counts, rtol=1e-5)
    with pytest.raises(ValueError, match="Set ratio to one of"):
        plot.nmse_vs_count(table, ax=ax)


def test_the_map_marks_the_users_point(ax):
    point = lines(plot.regime_map(ratio=0.04, n_readings=125, ax=ax))["yours: regime 2"]
    assert point.get_xydata().tolist() == [[125, 0.04]]


@pytest.mark.parametrize("sigma", [0, 0.08])
def test_both_densities_have_unit_area(ax, sigma):
    areas = [
        np.sum(line.get_ydata()[1:] * np.diff(line.get_xdata()))
        for line in lines(plot.noise_density(delta=2, sigma=sigma, ax=ax)).values()
    ]
    assert_allclose(areas, [1, 1], atol=2e-3)


@pytest.mark.parametrize("n", [7, 20])
def test_the_weights_drawn_are_the_estimators(ax, n):
    _, X = simulate(n, 0.2, 1)
    drawn = lines(plot.weights(ratio=0.2, readings=X, ax=ax))
    for name, make in zip(
        drawn, (sd.AlphaTrimmedEstimator, sd.NearlyBestEstimator, sd.NonlinearEstimator), strict=True
    ):
        assert drawn[name].get_ydata() @ np.sort(X[:, 0]) == pytest.approx(make(sigma=0.2).fit(X).location_[0])


def test_a_fit_with_an_awkward_name_and_an_open_interval(ax):
    name = r"$\bad{$"
    readings = pd.DataFrame({name: [9] * 8, "b": [1, 2] * 4})
    result = sd.estimate(readings, limits=(0, 9))
    assert lines(plot.fit(readings, result, quantity=name, ax=ax))["readings"].get_ydata().tolist() == [9] * 8
    assert "stuck_at_rail" in ax.get_title()
    with pytest.raises(ValueError, match="quantity="):
        plot.fit(readings, result, ax=ax)


@pytest.mark.parametrize("columns", [["v"], ["v", "w"]])
def test_a_fit_made_with_groups(ax, columns):
    table = pd.DataFrame({"id": ["a", "b"] * 4, "v": [1, 5, 2, 6, 1, 5, 1, 6], "w": [3, 4, 4, 3, 3, 3, 4, 4]})
    result = sd.estimate(table[["id", *columns]], by="id")
    drawn = lines(plot.fit(table, result, quantity="b" if len(columns) == 1 else ("b", "v"), ax=ax))
    assert drawn["readings"].get_ydata().tolist() == [5, 6, 5, 6]


def test_a_long_log_shows_counts_blocks_and_outliers(ax):
    y = np.round(typical(generator(0), np.linspace(20, 21, 8000), 0.6))
    y[[99, 5000]] = 900
    drawn = lines(plot.fit(y, sd.estimate(y), ax=ax))
    assert "readings" not in drawn
    assert drawn["outliers (2)"].get_xdata().tolist() == [100, 5001]
    assert ax.get_ylim()[1] < 30
    assert [bar.get_width() for bar in ax.child_axes[0].patches] == np.unique(y, return_counts=True)[1][:-1].tolist()
    number, blocks = ax.containers[0][0].get_data()
    assert_allclose(np.array(blocks, float), 20 + np.array(number, float) / 8000, atol=0.2)


def test_stability_is_the_allan_deviation(ax):
    y = np.round(typical(generator(0), 0, 2, 4000))
    drawn = lines(plot.stability(np.insert(y, 7, [np.nan, 8190]), ax=ax))
    counts, deviation = drawn["Allan deviation"].get_data()
    means = [pd.Series(y).rolling(k).mean() for k in counts]
    assert_allclose(deviation, [np.sqrt((mean.diff(k) ** 2).mean() / 2) for mean, k in zip(means, counts, strict=True)])
    assert_allclose(drawn["1/√K"].get_ydata(), y.std() / np.sqrt(counts), rtol=0.03)


def test_nonlinearity(ax):
    drawn = lines(plot.nonlinearity([-np.inf, 10, 12, 12, 18, 18, np.inf], ax=ax))
    assert drawn["differential"].get_xydata().tolist() == [[1, 0], [2, -1], [3, 2], [4, -1]]
    assert drawn["integral"].get_ydata().tolist() == [0, 0, -1, 1, 0]


def test_a_curve_is_drawn_in_time_order(ax):
    times = pd.date_range("2026-01-01", periods=100, freq="min", tz="Europe/Paris")
    table = pd.DataFrame({"a": np.arange(100) // 20, "$b$": np.arange(100) // 10}, times)[::-1]
    result = sd.smooth(table)
    drawn = lines(plot.curve(table, result, quantity="$b$", ax=ax))
    assert_allclose(drawn["curve"].get_ydata(), result.value["$b$"][::-1])
    assert drawn["readings"].get_ydata().tolist() == (np.arange(100) // 10).tolist()
    with pytest.raises(ValueError, match="quantity="):
        plot.curve(table, result, ax=ax)


def test_a_groups_curve_has_its_rate_below(ax):
    table = pd.DataFrame({"sensor": ["a", "b"] * 60, "v": np.arange(120) // 10 * np.tile([1, -1], 60)})
    result = sd.smooth(table, by="sensor")
    drawn = lines(plot.curve(table, result, quantity="b", ax=ax))
    assert_allclose(drawn["curve"].get_ydata(), result.value["v"][1::2])
    assert_allclose(lines(ax.figure.axes[1])["rate"].get_ydata(), result.rate["v"][1::2])
