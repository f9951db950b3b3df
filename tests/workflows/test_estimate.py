import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import skdither as sd
from tests.oracle import nist, simulate
from tests.seeds import generator, typical

CODES = np.round(typical(generator(0), np.linspace(99.6, 100.4, 12), 0.7, (30, 12)))


@pytest.fixture(scope="module")
def expected():
    return sd.estimate(CODES)


def test_one_quantity_gives_scalars(expected):
    for readings in (CODES[:, 0].tolist(), CODES[:, 0], pd.Series(CODES[:, 0], dtype="Int16")):
        result = sd.estimate(readings)
        assert (type(result.location), type(result.n_readings), type(result.regime)) == (float, int, int)
        assert result.location == pytest.approx(expected.location[0], abs=1e-12)
        assert result.to_frame().shape == (1, 14)


def test_a_stack_keeps_its_shape(expected):
    stack = CODES.reshape(30, 3, 4)
    for axis in (0, 1, -1):
        result = sd.estimate(np.moveaxis(stack, 0, axis), axis=axis, delta=np.ones((3, 4)))
        assert_allclose(result.low, expected.low.reshape(3, 4))
        assert result.flags.shape == result.delta.shape == (3, 4)
    assert result.to_frame().loc[(1, 2), "high"] == pytest.approx(expected.high[6])


def test_a_table_keeps_its_labels(expected):
    table = pd.DataFrame(CODES[:, :3] * [1, 2, 4], columns=["a", "b", "c"])
    by_label = {"c": 4, "a": 1, "b": 2}
    for result in (sd.estimate(table), sd.estimate(table.T, axis=1), sd.estimate(table, delta=by_label)):
        assert result.delta.to_dict() == by_label
        assert_allclose(result.location[["a", "b", "c"]], expected.location[:3] * [1, 2, 4])
        assert list(result.to_frame().index) == ["a", "b", "c"]


def test_a_long_table_with_groups_of_unequal_size():
    sizes = {"b": 30, "a": 3, "c": 1, "d": 17}
    parts = [
        pd.DataFrame({"id": key, "x": CODES[:n, j], "y": CODES[:n, j + 4]}) for j, (key, n) in enumerate(sizes.items())
    ]
    table = pd.concat(parts).sort_index(kind="stable")
    alone = {key: sd.estimate(part[["x", "y"]], delta=1) for key, part in table.groupby("id")}
    both = sd.estimate(table, by="id")
    assert_frame_equal(both.to_frame(), pd.concat({key: each.to_frame() for key, each in alone.items()}, names=["id"]))
    assert both.location.loc["d", "y"] == pytest.approx(alone["d"].location["y"])
    for result in (
        sd.estimate(table[["id", "x"]], by="id"),
        sd.estimate(table[["id", "x"]], by=table["id"]),
        sd.estimate(table["x"], by=table["id"]),
        sd.estimate(table["x"].tolist(), by=table["id"].tolist()),
    ):
        assert result.n_readings.to_dict() == sizes
        assert_allclose(result.location, both.location["x"])


def test_short_and_long_groups_are_counted():
    readings = np.tile(CODES[:, 0], 10)
    assert sd.estimate(readings, by=np.arange(300) > 2).n_readings.tolist() == [3, 297]


def test_rows_without_a_label_are_kept():
    table = pd.DataFrame({"id": ["a", None, "a", None], "rig": 1, "x": [1, 5, 2, 5]})
    assert sd.estimate(table, by=["id", "rig"]).n_readings.tolist() == [2, 2]


def test_histograms():
    expected = sd.estimate(CODES, correlation="none")
    levels = np.arange(95, 106)
    counts = (CODES[None] == levels[:, None, None]).sum(axis=1)
    long = pd.DataFrame(counts, pd.Index(levels, name="x")).melt(var_name="id", value_name="n", ignore_index=False)
    for result in (
        sd.estimate(levels, counts=counts),
        sd.estimate(levels, counts=counts.T, axis=1),
        sd.estimate(levels, counts=pd.DataFrame(counts)),
        sd.estimate(long.reset_index(), counts="n", by="id"),
    ):
        assert_allclose(result.high, expected.high)
        assert_array_equal(result.n_readings, 30)
    assert sd.estimate([0, 1, 2], counts=[10**12, 4 * 10**12, 10**12], noise="gaussian").standard_error < 3e-7


@pytest.mark.parametrize("rounding", ["nearest", "floor"])
def test_raw_codes_with_a_recorded_ramp(rounding):
    truth, ramp = np.array([3.3, 50.9]), np.arange(200) / 100
    signal = truth + typical(generator(0), 0, 0.02, (200, 2)) + ramp[:, None]
    codes = 2 * np.floor(signal / 2 + 0.5 * (rounding == "nearest"))
    result = sd.estimate(codes, dither=ramp, rounding=rounding)
    assert_allclose(result.location, truth, atol=0.03)
    table = pd.DataFrame({"code": codes[:, 0], "dac": ramp})
    for same in (
        sd.estimate(table, dither="dac", rounding=rounding).location["code"],
        sd.estimate(table["code"], dither=table["dac"][::-1], rounding=rounding).location,
    ):
        assert same == pytest.approx(result.location[0])


@pytest.mark.parametrize(
    ("step", "digits"),
    [(16, 0), (0.1, 1), (2.5, 0), (5 / 1023, 3), (5 / 1023, 6), (3.3 / 4096, 17), (1e-12, 20), (1e9, 0)],
)
@pytest.mark.parametrize("ratio", [0.6, 5])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_step_is_inferred(step, digits, ratio, dtype):
    codes = np.round(typical(generator(0), 500.2, ratio, 400))
    codes[7] += 3000
    result = sd.estimate(np.round(codes * step, digits).astype(dtype), outliers=0.01)
    assert result.delta == pytest.approx(step, rel=max(2e-4, 10.0**-digits / step / 3))
    assert "step_mismatch" not in result.flags


@pytest.mark.parametrize(
    ("readings", "counts", "step"),
    [([7984, 8000], [994, 6], 16), ([11968, 11984], [898, 102], 16), ([353, 354], [6, 994], 1), ([3, 7, 12], None, 1)],
)
def test_the_step_of_few_levels(readings, counts, step):
    assert sd.estimate(readings, counts=counts).delta == step


def test_the_step_of_readings_that_are_never_near_each_other():
    codes = np.append([0, 150], 150 + generator(0).integers(151, 400, 30).cumsum())
    assert sd.estimate((codes * 5 / 1024).round(7)).delta == pytest.approx(5 / 1024)


def test_columns_on_one_level_share_the_step_of_the_rest():
    X = 16 * simulate(100, 0.05, 300, dithered=False)[1]
    X[3, 0] += 160
    assert_array_equal(sd.estimate(X).delta, 16)


@pytest.mark.parametrize("digits", [3, 4, 17])
@pytest.mark.parametrize("n", [2, 6, 125])
def test_readings_that_show_no_step_get_students_interval(n, digits):
    """With three digits, one record in forty has readings so close that it shows the last digit as its step."""
    records = [y for y in simulate(n, 0.1, 10)[1].round(digits).T if np.ptp(y)]
    results = [sd.estimate(y, outliers=0, correlation="none") for y in records]
    assert sum(not np.isnan(result.delta) for result in results) <= 3
    for y, result in zip(records, results, strict=True):
        if not np.isnan(result.delta):
            continue
        assert "do better with delta" in result.flags["no_step"]
        expected = stats.t.interval(0.95, n - 1, y.mean(), stats.sem(y))
        assert_allclose([result.low, result.high], expected, atol=0.005 * (result.high - result.low))


def test_the_step_of_real_readings(data):
    ranges = pd.read_csv(data / "uwb_10m.csv")["Distance"].dropna()
    assert sd.estimate(ranges).delta == pytest.approx(0.01876, abs=5e-6)
    for name, step in {"Michelso": 0.01, "Mavro": 1e-4, "NumAcc1": 1, "NumAcc4": 0.1}.items():
        readings, certified = nist(data / "nist" / f"{name}.dat")
        result = sd.estimate(readings)
        assert result.delta == pytest.approx(step, rel=1e-7)
        assert result.location == pytest.approx(certified, abs=0.02 * result.standard_error)


def test_large_integers_keep_their_differences():
    jitter = np.array([3, 5, 4, 4, 7, 2, 4, 6, 5, 3])
    small, stamps = sd.estimate(jitter), 10**18 + jitter
    for result in (
        sd.estimate(stamps).to_frame(),
        sd.estimate([*stamps.tolist(), np.nan]).to_frame(),
        sd.estimate(pd.Series([*stamps.tolist(), None], dtype="Int64")).to_frame(),
        sd.estimate(stamps.astype("uint64") + np.uint64(2**63)).to_frame(),
        sd.estimate(pd.DataFrame({"t": stamps, "v": jitter / 1.0})).to_frame(),
        sd.estimate(pd.DataFrame({"t": stamps, "id": "a"}), by="id").to_frame(),
    ):
        row = result.iloc[0]
        assert (row["delta"], row["flags"]) == (1, "precision")
        assert row["standard_error"] == pytest.approx(np.hypot(small.standard_error, np.spacing(row["location"]) / 2))
    result = sd.estimate(stamps)
    assert int(result.low) <= 10**18 + 4 <= int(result.high)
    assert "Subtract a common offset" in result.flags["precision"]


def test_it_prints_the_digits_that_are_known():
    assert repr(sd.estimate([9.0, 10.0, 11.0], counts=[100, 300, 100], sigma=0.55)).splitlines()[0] == (
        "10.000 ± 0.028, 95% interval 9.946 to 10.054"
    )
    assert repr(sd.estimate([9e-12, 1e-11, 11e-12], counts=[100, 300, 100], noise="gaussian")).startswith(
        "1.0000e-11 ± 2.8e-14"
    )
    assert "-inf to inf" in repr(sd.estimate([1], delta=1))
    many = repr(sd.estimate(np.tile(CODES, 50)))
    assert len(many.splitlines()) < 30
    assert "600 quantities" in many


def test_an_empty_quantity_is_flagged():
    with pytest.warns(sd.ReadingsWarning, match="missing in column 'b'"):
        result = sd.estimate({"a": CODES[:, 0], "b": [np.nan]})
    assert np.isnan(result.location["b"])
    assert (result.n_readings["b"], list(result.flags["b"])) == (0, ["no_readings"])
    assert "no_readings" in repr(result)


def test_an_empty_histogram_among_others_is_flagged():
    with pytest.warns(sd.ReadingsWarning, match="missing"):
        result = sd.estimate([1, 2, 3], counts=[[0, 4], [0, 9], [0, 3]])
    assert (result.n_readings.tolist(), list(result.flags[0])) == ([0, 16], ["no_readings"])
    assert "no_readings" in repr(result)


@pytest.mark.filterwarnings("ignore:.*contradicts delta or sigma")
def test_a_memory_map_is_never_copied_whole(tmp_path):
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.uint16, (100, 2000, 100))
    stack[:] = 900 + simulate(2000, 0.5, 1, dithered=False)[1]
    tracemalloc.start()
    sd.estimate(stack, axis=1, n_jobs=2)
    sd.AutoDitherEstimator(sigma=0.5).fit(stack.reshape(100, -1))
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - kept < 0.3 * 8 * stack.size


def test_progress_is_shown_only_on_request(capsys):
    sd.estimate(CODES)
    assert not capsys.readouterr().err
    sd.estimate(CODES, progress=True)
    assert "quantities" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("readings", "settings", "message"),
    [
        ([], {}, "empty"),
        (3.0, {}, "single value"),
        ([4000] * 9, {}, "one level. Give delta"),
        (["1", "2"], {}, "text '1'"),
        ([1, np.inf], {}, "infinity"),
        (np.where(np.arange(8).reshape(2, 2, 2) == 6, np.inf, 0), {}, r"column \(1, 0\)"),
        ([1, 2], {"axis": 1}, "axis"),
        ([1, 2], {"counts": [1, -1]}, "count that is negative"),
        ([1, 2], {"counts": [1, 2, 3]}, "counts must have shape"),
        ([1, 2], {"dither": [0.1, np.nan]}, "dither that is infinite or missing"),
        ([1, 2], {"limits": (0, 1)}, "outside limits"),
        ([1, 2], {"limits": (5, 0)}, "limits must be"),
        ([1, 2], {"outliers": 1}, "outliers"),
        ([1, 2], {"confidence": 95}, "confidence"),
        ([1, 2], {"rounding": "up"}, "rounding"),
        ([1, 2], {"by": [1, 2, 3]}, "by must"),
        ([[1, 2]], {"sigma": "pooled", "delta": 1}, "at least two readings"),
        (pd.DataFrame({"x": [1, 2]}), {"by": "id"}, "by must"),
        (pd.DataFrame({"x": [1, 2]}), {"dither": "dac"}, "'dac' is not a column"),
        (pd.DataFrame({"x": [1, 2]}), {"delta": {"y": 1}}, "no value for 'x'"),
    ],
)
def test_bad_input(readings, settings, message):
    with pytest.raises(ValueError, match=message):
        sd.estimate(readings, **settings)


@pytest.mark.parametrize(
    "readings",
    [[85.0] + [21.5] * 39, [12] + [512] * 39, [0] + [512] * 39, [120, 120, 8190] * 13, [21.5] * 30 + [-127, 9.9e37]]
    + [[21.5] * 30 + others for others in ([85, 150], [85, 85.0625] * 5)],
)
def test_outliers_in_a_steady_log_are_not_its_step(readings):
    with pytest.raises(ValueError, match=r"outliers apart\. Give delta"):
        sd.estimate(readings)
    assert sd.estimate(readings, delta=0.5).location == pytest.approx(np.median(readings))


@pytest.mark.parametrize(("low", "step"), [(512, 1), (7984, 16), (21.5, 0.0625), (1.652, 0.003), (0, 1), (0.5, 1)])
def test_one_visit_to_a_neighbouring_level_shows_the_step(low, step):
    assert sd.estimate([low] * 39 + [low + step]).delta == pytest.approx(step)


@pytest.mark.parametrize("n_other", [1, 2, 9])
def test_a_column_with_levels_of_its_own_keeps_its_step(n_other):
    table = pd.DataFrame(CODES[:, :11] / 100).assign(code=[513] * n_other + [512] * (30 - n_other))
    assert sd.estimate(table).delta.tolist() == [0.01] * 11 + [1]


def test_a_column_without_a_step_beside_one_with():
    result = sd.estimate({"code": CODES[:, 0], "fine": typical(generator(0), 5, 1, 30)})
    assert_array_equal(result.delta, [1, np.nan])
    assert ["no_step" in flags for flags in result.flags] == [False, True]
