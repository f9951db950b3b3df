"""The times of simulated logs, as loggers write them."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.cli.conftest import assert_curves
from tests.seeds import generator, typical

SECONDS = 60 * np.cumsum(generator(0).integers(5, 50, 60))
READINGS = np.round(typical(generator(1), 20 + SECONDS / 30_000, 0.1), 1)
STAMPS = pd.Timestamp("2026-03-04 10:30") + pd.to_timedelta(SECONDS, "s")
EVERY_SEVEN_SECONDS = pd.date_range("2026-03-04 10:30", periods=60, freq="7s")


def log(header, form, stamps=STAMPS, readings=READINGS):
    rows = zip(stamps, readings, strict=True)
    return header + "".join(
        t.strftime(form).format(v=v, i=i, s=int(t.timestamp()), unpadded=f"{t.hour}:{t.minute}:{t.second}") + "\n"
        for i, (t, v) in enumerate(rows)
    )


FORMS = [
    ("time,v\n", "%m/%d/%Y %I:%M:%S %p,{v}"),
    ("time,v\n", "%d/%m/%y %I:%M%p,{v}"),
    ("time,v\n", "%y/%m/%d %H:%M,{v}"),
    ("time,v\n", "%Y/%m/%d %H:%M:%S.%f,{v}"),
    ("time,v\n", "%I:%M %p,{v}"),
    ("time,v\n", "%H:%M,{v}"),
    ("time,v\n", "%Y%m%d%H%M%S,{v}"),
    ("", "%Y%m%d%H%M%S\t{v}"),
    ("when,v\n", "%Y%m%dT%H%M%SZ,{v}"),
    ("time,v\n", "%Y%m%d_%H%M%S,{v}"),
    ("time,v\n", "%Y-%m-%d %H:%M:%S CET,{v}"),
    ("time,v\n", "%Y-%m-%d %H:%M:%S +0100,{v}"),
    ("time,v\n", "%Y-%m-%dT%H:%M:%S-05:00,{v}"),
    ("time,v\n", "%a %b %d %H:%M:%S %Y,{v}"),
    ("time,v\n", "%a %b %d %H:%M:%S AEDT %Y,{v}"),
    ("time,v\n", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time),{v}"),
    ("time,v\n", '"%a, %d %b %Y %H:%M:%S GMT",{v}'),
    ("time,v\n", '"%B %d, %Y %I:%M %p",{v}'),
    ("time,v\n", "%d-%b-%Y %H:%M:%S,{v}"),
    ("time,v\n", "%m/%d/%Y, %H:%M:%S,{v}"),
    ("time,v\n", "%Y-%m-%d %H:%M:%S,123,{v}"),
    ("Zeit;Wert\n", "%d.%m.%Y %H:%M:%S,5;{v}"),
    ("Datum;Uhrzeit;Wert\n", "%d.%m.%y;%H:%M;{v}"),
    ("Date,Time,v\n", "%m/%d/%Y,%I:%M %p,{v}"),
    ("Time,v,Date\n", "%H:%M:%S,{v},%Y-%m-%d"),
    ("date,time,v\n", "%Y%m%d,%H%M%S,{v}"),
    ("date,time,v\n", "%Y-%m-%d 00:00:00,%H:%M:%S,{v}"),
    ("", "%Y-%m-%d,%H:%M:%S,{v}"),
    ("Date Time v\n", "%m/%d/%Y %I:%M:%S %p {v}"),
    ("Date        Time      v\n", "%Y-%m-%d  %H:%M:%S  {v}"),
    ("", "%a %b %d %H:%M:%S %Y {v}"),
    ("", "%a %b %d %H:%M:%S %Y: temp={v} C"),
    ("", "%Y-%m-%d %H:%M:%S UTC temp {v}"),
    ("", "%Y-%m-%d %H:%M:%S,250 - rig - INFO - {v}"),
    ("", "%Y-%m-%d %H:%M:%S,250 {v}"),
    ("", "[%d/%b/%Y:%H:%M:%S +0000] t={v}"),
    ("", "%b %d %H:%M:%S pi sensor: t={v}"),
    ("", "%H:%M:%S.120 -> {v}"),
    (",time,v\n", "{i},%Y-%m-%d %H:%M,{v}"),
    (",v,Time (s)\n", "{i},{v},{s}"),
    ("No.,v,t\n", "{i},{v},{s}"),
    ("", "{s} {v}"),
    ("time,v\n", "%m/%d/%Y\xa0%I:%M\u202f%p,{v}"),
    ("", "%H:%M {v}"),
    ("", "%F\t%T\tT={v}"),
    ("", "%Y/%m/%d {unpadded},{v}"),
    ("Date,Time,Half,v\n", "%m/%d/%Y,%I:%M,%p,{v}"),
    ("time,v\n", "%T %d/%m/%Y,{v}"),
    ("time,v\n", "%d/%m/%Y-%T,{v}"),
    ("", "%F-%T T={v}"),
    ("time,v\n", "%d/%m/%Y - %T,{v}"),
    ("when,v\n", "%Y%m%d-%T,{v}"),
    ("file,v\n", "%F_%H-%M-%S,{v}"),
    ("date,elapsed,v\n", "2026-03-04,{s},{v}"),
    ("", "{i},{s},{v}"),
    ("", '{{"at": "%Y-%m-%dT%H:%M:%SZ", "v": "{v}"}}'),
]


# Newest first matters where the order of the day and month, or the day itself, must be worked out.
NEWEST_FIRST = [(header, form) for header, form in FORMS if "%y" in form or ("%d" not in form and "{s}" not in form)]


@pytest.mark.parametrize(
    ("header", "form", "way"), [(*each, 1) for each in FORMS] + [(*each, -1) for each in [FORMS[0], *NEWEST_FIRST]]
)
def test_forms_of_time(call, path, header, form, way):
    status, out, err = call("smooth", path(log(header, form, STAMPS[::way], READINGS[::way])))
    assert status == 0, err
    assert_curves(out, SECONDS[::way])


def test_a_date_and_a_time_in_two_cells_are_shown_whole(call, path):
    frame = pd.DataFrame({"Date": STAMPS.normalize(), "Time": STAMPS.time, "v": READINGS})
    frame.to_excel(book := io.BytesIO(), index=False, engine="openpyxl")
    _, out, _ = call("smooth", path(book.getvalue()))
    assert [row["Date"] for row in csv.DictReader(out.splitlines())] == list(STAMPS.astype(str))
    assert_curves(out, SECONDS)


@pytest.mark.parametrize(
    "times", [STAMPS, STAMPS.tz_localize("Asia/Tokyo"), STAMPS - STAMPS[0]], ids=["dates", "zone", "durations"]
)
def test_parquet_times(call, path, times):
    assert_curves(call("smooth", path(pd.DataFrame({"when": times, "v": READINGS}).to_parquet()))[1], SECONDS)


@pytest.mark.parametrize(
    ("freq", "form", "note"),
    [
        ("MS", "%m/%d/%Y", "month first, so 01/01/2022 is 01 January"),
        ("MS", "%d/%m/%Y", "day first"),
        ("4h", "%m/%d/%Y %H:%M", "month first"),
        ("4h", "%d-%m-%Y %H:%M", "day first"),
        ("4h", "%d.%m.%Y %H:%M", None),
        ("D", "%d/%m/%Y", None),
        ("MS", "%Y-%m", None),
    ],
)
def test_the_order_of_day_and_month(call, path, freq, form, note):
    stamps = pd.date_range("2022-01-01", periods=60, freq=freq)
    _, out, err = call("smooth", path(log("date,v\n", form + ",{v}", stamps)))
    assert_curves(out, (stamps - stamps[0]).total_seconds().to_numpy())
    assert note in err if note else "either way round" not in err


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("form", "noted"), [("%Y-%m-%d %H:%M", True), ("%H:%M:%S", True), ("%F %T %Z", False), ("%FT%T%z", False)]
)
def test_the_end_of_summer_time(call, path, form, noted, way):
    stamps = pd.date_range("2026-10-24 22:00", periods=60, freq="10min", tz="Europe/Berlin")[::way]
    _, out, err = call("smooth", path(log("time,v\n", form + ",{v}", stamps, READINGS[::way])))
    assert_curves(out, 600 * way)
    assert ("end of summer time" in err) == noted


def test_a_clock_that_starts_again(call, path):
    file = path("millis,v\n" + "".join(f"{100 * (i % 35)},{v}\n" for i, v in enumerate(READINGS)))
    _, out, err = call("smooth", file)
    assert_curves(out, 100)
    assert "goes back on line 37" in err
    assert call("smooth", file, "--time", "millis")[1:] == (out, err)


@pytest.mark.parametrize("form", ["{s},{v}", "%F %T,{v}"])
def test_rows_in_no_order_keep_their_times(call, path, form):
    order = generator(2).permutation(60)
    _, out, err = call("smooth", path(log("time,v\n", form, STAMPS[order], READINGS[order])))
    assert_curves(out, SECONDS[order])
    assert "used as written" in err


@pytest.mark.parametrize(
    "text",
    [
        log("when,v\n", "%d Mär %Y %H:%M,{v}"),
        log("when,v\n", "%m/%d %H:%M,{v}"),
        log("time,v\n", "%Hh%M,{v}"),
        log("hour,minute,v\n", "%H,%M,{v}", pd.date_range("2026-03-04 10:00", periods=60, freq="10min")),
        log("when,v\n", "%F %T,{v}").replace("2026-03-05", "2026-13-05", 1),
        log("when,v\n", "%F %T EST,{v}").replace("EST", "PST", 1),
        log("when,v\n", "%d/%m/%Y %T,{v}").replace("04/03", "13/03", 1).replace("05/03", "03/14", 1),
        log("when,v\n", "%d/%m/%Y,{v}", pd.date_range("2026", periods=12, freq="MS").repeat(5) + pd.Timedelta("4D")),
        log("year,month,day,v\n", "%Y,%m,%d,{v}"),
        log("h,m,s,v\n", "%H,%M,%S,{v}", EVERY_SEVEN_SECONDS),
        log("#YY MM DD hh mm v\n", "%Y %m %d %H %M {v}"),
        log("time,v\n", "%H%M%S.00,{v}", EVERY_SEVEN_SECONDS),
        log("time,v\n", "%H%M,{v}", pd.date_range("2026-03-04 10:00", periods=60, freq="5min")),
        log("stamp.sec,stamp.nanosec,v\n", "17800000%S,%f000,{v}", pd.date_range("2026", periods=60, freq="250ms")),
    ],
    ids=range(14),
)
def test_times_that_cannot_be_read_are_refused(call, path, text):
    status, _, err = call("smooth", path(text))
    assert (status, "give --time none" in err) == (1, True), err
    _, out, err = call("smooth", path(text), "--time", "none")
    assert_curves(out, 1)
    assert "The rate is per row." in err


@pytest.mark.parametrize("label", ["28:61:64:12:34:56", "192.168.10.12", "v1.2.10"])
def test_an_address_is_no_time(call, path, label):
    assert_curves(call("smooth", path(log("device,v\n", label + ",{v}")))[1], 1)


def test_a_system_log_runs_on_into_the_new_year(call, path):
    stamps = pd.Timestamp("2026-12-31 10:30") + pd.to_timedelta(SECONDS, "s")
    assert_curves(call("smooth", path(log("", "%b %d %T pi t={v}", stamps)))[1], SECONDS)


def test_the_plot_shows_the_time_of_day(call, path, tmp_path):
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none"}):
        call("smooth", path(log("time,v\n", "%T,{v}")), "--plot", tmp_path / "curve.svg")
    assert ">00:00:00<" in (tmp_path / "curve.svg").read_text()


def test_coarse_times_are_pointed_out(call, path):
    assert "Most rows have the time of the row before" in call("smooth", path(log("date,v\n", "%F,{v}")))[2]


@pytest.mark.parametrize("blank", ["", "NaN", "NaT"])
def test_a_row_without_a_time_gets_no_value(call, path, blank):
    text = log("time,v\n", "%F %T,{v}").replace(str(STAMPS[9]), blank)
    assert pd.read_csv(io.StringIO(call("smooth", path(text))[1]))["value"].isna().tolist() == [
        i == 9 for i in range(60)
    ]


def timed(times, header="time,v\n", form="{},{}\n"):
    return header + "".join(map(form.format, times, READINGS))


def minutes_and_seconds(seconds):
    return [f"{each // 60}:{each % 60:02d}" for each in seconds]


ROWS = np.arange(60)
TWO_FIELDS = {
    "a time of day": (timed(minutes_and_seconds(540 + 10 * ROWS)), 600, "taken as hours and minutes. If they are min"),
    "a whole day": (timed(minutes_and_seconds(24 * ROWS)), 1440, "taken as hours and minutes"),
    "wraps at 60": (timed(minutes_and_seconds((3500 + 5 * ROWS) % 3600)), 5, "taken as minutes and seconds"),
    "tenths": (timed(minutes_and_seconds(5 * ROWS), form="{}.5,{}\n"), 5, "taken as minutes and seconds"),
    "in a log": (timed(minutes_and_seconds(1700 + 5 * ROWS), "", "{}.0 T={}\n"), 5, "taken as minutes and seconds"),
    "in brackets": (timed(minutes_and_seconds(5 * ROWS), "", "[{}.25] T={}\n"), 5, "taken as minutes and seconds"),
    "past the hour": (timed(minutes_and_seconds(3350 + 5 * ROWS)).replace("\n60:", "\n1:00:"), 5, "suit the others"),
}


@pytest.mark.parametrize(("text", "seconds", "note"), TWO_FIELDS.values(), ids=TWO_FIELDS)
def test_times_of_two_fields(call, path, text, seconds, note):
    _, out, err = call("smooth", path(text))
    assert_curves(out, seconds)
    assert (note in err, "The rate is per second." in err) == (True, True)


@pytest.mark.parametrize("start", [0, 5, 1500])
def test_a_stopwatch_must_say_what_it_counts(call, path, start):
    times = minutes_and_seconds(start + 5 * ROWS)
    status, _, err = call("smooth", path(timed(times)))
    assert (status, "put mm:ss in the column's name" in err, "put hh:mm" in err) == (1, True, True)
    assert_curves(call("smooth", path(timed(times, "time (mm:ss),v\n")))[1], 5)
    assert_curves(call("smooth", path(timed(times, form="0:{},{}\n")))[1], 5)
    assert_curves(call("smooth", path(timed(times, "time hh:mm,v\n")))[1], 300)
    assert_curves(call("smooth", path(timed(times, form="{}:00,{}\n")))[1], 300)


def test_a_time_that_was_cut_gets_no_value(call, path):
    text = timed([f"12:01:{second:02d}.250" for second in ROWS], "", "{} -> T={}\n")
    values = pd.read_csv(io.StringIO(call("smooth", path(text[3:]))[1]))["value"]
    assert values.isna().tolist() == [row == 0 for row in ROWS]


NOON = pd.Timestamp("2026-03-04 12:00")
GOING_BACK = {
    "32 bits": ((2**32 - 2000 + 100 * ROWS) % 2**32, 100),
    "signed": ((32_000 + 100 * ROWS + 2**15) % 2**16 - 2**15, 100),
    "every fourth row": (100 * (ROWS % 4), 100),
    "every few rows": (np.concatenate([100 * np.arange(n) for n in (4, 9, 5, 12, 4, 7, 10, 3, 6)]), 100),
    "set back a little": (5000 + 100 * ROWS - 1250 * (ROWS > 40), 100),
    "elapsed": ([f"0:{row % 35:02d}:00" for row in ROWS], 60),
    "twelve hours": ([f"{(10 + row // 12) % 12 + 1}:{row % 12 * 5:02d}:00" for row in ROWS], 300),
    "dates set back": (NOON + pd.to_timedelta(ROWS - 20 * (ROWS > 35), "min"), 60),
    "a flat battery": (NOON + pd.to_timedelta(ROWS, "min") - pd.to_timedelta(9500 * (ROWS > 35), "D"), 60),
}


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("times", "seconds"), GOING_BACK.values(), ids=GOING_BACK)
def test_a_clock_that_wraps_or_restarts_runs_on(call, path, times, seconds, way):
    _, out, err = call("smooth", path(timed(times[::way])), "--time", "time")
    assert_curves(out, way * seconds)
    assert "a wrap or a restart" in err


OUT_OF_PLACE = {
    "a late row": np.insert(np.delete(ROWS, 3), 40, 3),
    "an early row": np.insert(np.delete(ROWS, 50), 9, 50),
    "a late batch": np.r_[0:10, 15:40, 10:15, 40:60],
    "neighbours": np.r_[0:20, 21, 20, 22:60],
    "files in the wrong order": np.r_[30:60, 0:30],
    "sorted by a status": np.argsort(generator(4).integers(0, 3, 60), kind="stable"),
}


@pytest.mark.parametrize("order", OUT_OF_PLACE.values(), ids=OUT_OF_PLACE)
def test_rows_out_of_place_are_no_restart(call, path, order):
    _, out, err = call("smooth", path(timed(NOON + pd.to_timedelta(order, "min"))))
    assert_curves(out, 60 * order)
    assert "used as written" in err


def test_uneven_rows_that_were_sorted_by_a_column_keep_their_times(call, path):
    shift = generator(5).choice(["early", "late"], 60)
    order = np.argsort(shift, kind="stable")
    text = "time,shift,v\n" + "".join(f"{STAMPS[row]},{shift[row]},{READINGS[row]}\n" for row in order)
    assert_curves(call("smooth", path(text))[1], SECONDS[order])


def test_an_uneven_clock_that_wraps_often(call, path):
    _, out, err = call("smooth", path(timed(SECONDS % 10_000)))
    assert ("a wrap or a restart" in err, "out of order" in err) == (True, False)
    assert np.std(pd.read_csv(io.StringIO(out))["value"] - SECONDS / 30_000) < 0.1


@pytest.mark.parametrize(("header", "form"), [("", "03d"), ("time,ms,v\n", "03d"), ("time,ms,v\n", ".1f")])
def test_milliseconds_in_a_column_of_their_own_are_part_of_the_time(call, path, header, form):
    ms = np.cumsum(generator(3).integers(200, 400, 60))
    times = [f"2026-03-04 09:14:{each // 1000:02d},{each % 1000:{form}}" for each in ms]
    assert_curves(call("smooth", path(timed(times, header)))[1], ms / 1000)


def test_the_rate_of_bare_numbers_is_per_unit(call, path):
    assert "The rate is per unit of column 'time'." in call("smooth", path(timed(SECONDS)))[2]


UNEVEN = np.cumsum(generator(3).choice([1, 1, 1, 9], 40))
MORNING = pd.Timestamp("2026-03-04 09:00") + pd.to_timedelta(UNEVEN, "s")
PARQUET_INDEXES = {
    "durations": pd.to_timedelta(UNEVEN, "s"),
    "whole days": pd.to_timedelta(UNEVEN, "D"),
    "minutes": pd.Period("2026-03-04 09:00", "min") + UNEVEN,
    "weeks": pd.Period("2026-03-04", "W") + UNEVEN,
    "quarters": pd.Period("2001Q1") + UNEVEN,
    "times of day": MORNING.time,
    "text": MORNING.astype(str),
    "a level": pd.MultiIndex.from_arrays([["a"] * 40, MORNING]),
}


@pytest.mark.parametrize(
    ("kind", "name"), [*((kind, None) for kind in PARQUET_INDEXES), ("minutes", "x"), ("a level", "x")]
)
def test_the_times_in_a_parquet_files_index(call, path, kind, name):
    index = pd.Series(0, PARQUET_INDEXES[kind]).index
    if isinstance(index, pd.PeriodIndex):
        seconds = (index.start_time - index.start_time[0]).total_seconds()
    else:
        seconds = UNEVEN * (86_400 if kind == "whole days" else 1)
    frame = pd.DataFrame(
        {"v": READINGS[:40]}, index.set_names([None, name]) if kind == "a level" else index.rename(name)
    )
    status, out, err = call("smooth", path(frame.to_parquet()))
    assert (status, "The rate is per second" in err) == (0, True), err
    assert_curves(out, list(seconds))


@pytest.mark.parametrize("form", ["h:mm:ss", "[h]:mm:ss"])
def test_a_workbooks_hours_go_past_24(call, path, form):
    book = openpyxl.Workbook()
    for row in [("time", "v"), *zip((40_000 + 2 * SECONDS) / 86_400, READINGS, strict=True)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = form
    book.save(file := io.BytesIO())
    assert_curves(call("smooth", path(file.getvalue()))[1], 2 * SECONDS)


@pytest.mark.parametrize(("channel", "seconds"), [("left", 1), ("right", 10)])
def test_each_channel_has_its_own_clock(call, path, channel, seconds):
    text = "Time A,left,Time B,right\n" + "".join(f"{i},{v},{10 * i},{v}\n" for i, v in enumerate(READINGS))
    assert_curves(call("smooth", path(text), "--column", channel)[1], seconds)


@pytest.mark.parametrize("name", ["Fractional Seconds", "part"])
def test_fractions_of_a_second_in_a_column_of_their_own(call, path, name):
    seconds = 0.31 * ROWS
    times = [f"09:14:{int(each):02d},{each % 1:.2f}" for each in seconds]
    assert_curves(call("smooth", path(timed(times, f"time,{name},v\n")))[1], seconds)
