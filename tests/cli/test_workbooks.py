"""Workbooks of simulated readings."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

import skdither as sd
from tests.cli.test_command_line import EXPECTED, TABLE, VOLTS, each_row


def workbook(cells=(), merged=(), sheets=("Data",)):
    """Each sheet has a counter and the readings in columns A and B, and is 100 higher than the one before."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for place, name in enumerate(sheets):
        sheet = book.create_sheet(name)
        for row in [("No", "volts"), *enumerate(100 * place + VOLTS)]:
            sheet.append(row)
    for span in merged:
        sheet.merge_cells(span)
    for address, value in dict(cells).items():
        sheet[address] = value
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(("option", "place"), [("Run b", 1), ("RUN B", 1), ("2", 1), ("1", 2), ("7", 3), ("4", 3)])
def test_a_sheet_by_name_or_number(read, option, place):
    (row,), _ = read(workbook(sheets=("Run a", "Run b", "1", "Run 7")), "--sheet", option)
    assert row["location"] == pytest.approx(100 * place + EXPECTED.location)


def test_the_sheets_are_named(call, path, read):
    book = workbook(sheets=("a", "b"))
    assert "'a', 'b'; --sheet chooses" in read(book)[1]
    assert "which has sheets 'a', 'b'" in call("smooth", path(book), "--sheet", "3")[2]
    assert "--sheet is for a workbook" in call("edges", path(TABLE), "--sheet", "1")[2]


BESIDE = {
    "after a gap": {"D2": "Mean", "E2": 11.23, "D3": "SD", "E3": 0.01},
    "with no gap": {"C2": "Mean", "D2": 11.23, "C3": "SD", "D3": 0.01},
    "from the header's row": {"D1": "Mean", "E1": 11.23, "D2": "SD", "E2": 0.01, "D3": "n", "E3": 40},
    "with a header": {"D1": "Statistic", "E1": "Value", "D2": "Mean", "E2": 11.23, "D3": "Max", "E3": 11.26},
    "at the foot": {"D40": "Mean", "E40": 11.23, "D41": "Sum", "E41": 449.3},
    "two columns of it": {
        "D3": "Mean",
        "E3": 11.23,
        "F3": 11.2,
        "D4": "SD",
        "E4": 0.01,
        "F4": 0.02,
        "E2": "a",
        "F2": "b",
    },
    "across": {"D1": "Mean", "E1": "SD", "D2": 11.23, "E2": 0.01},
    "across and lower": {"D5": "Mean", "E5": "SD", "D6": 11.23, "E6": 0.01},
    "settings": {"D2": "Operator", "E2": "Kim", "D3": "Gain", "E3": 10, "D4": "Range", "E4": 20},
    "formulas": {"D2": "Mean", "E2": "=AVERAGE(B2:B41)", "A43": "Mean", "B43": "=AVERAGE(B2:B41)"},
    "a remark": {"H9": "door opened"},
    "a far cell": {"ZZ20000": "x"},
    "a far number": {"B900000": 7},
}


@pytest.mark.parametrize("cells", BESIDE.values(), ids=BESIDE)
def test_what_is_beside_the_readings_is_left_out(read, cells):
    (row,), err = read(workbook(cells))
    assert (row["quantity"], row["n_readings"], row["location"]) == ("volts", 40, pytest.approx(EXPECTED.location))
    assert err.count("Left out") > 1


def test_a_short_column_of_readings_stays(read):
    cells = {"D1": "part", "E1": "other"} | {f"D{2 + i}": f"p{i}" for i in range(12)}
    rows, _ = read(workbook(cells | {f"E{2 + i}": v for i, v in enumerate(VOLTS[:12])}))
    assert [row["n_readings"] for row in rows] == [40, 12]
    assert (
        read("v,note,w\n" + each_row("{v},,").replace(",,", ",door,3", 1).replace(",,", ",lid,4", 1))[0][1][
            "n_readings"
        ]
        == 2
    )


def test_a_far_cell_costs_no_memory(read):
    book = workbook({"XFD100000": "x"})
    read(workbook())
    tracemalloc.start()
    err = read(book)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (peak < 50e6, "cell XFD100000" in err) == (True, True)


@pytest.mark.parametrize("labels", [("a", "b"), (7, 3)])
def test_merged_labels(read, labels):
    rows, _ = read(workbook({"A2": labels[0], "A27": labels[1]}, ["A2:A26", "A27:A41"]), "--by", "No")
    assert [(row["No"], row["n_readings"]) for row in rows] == [(str(labels[0]), 25), (str(labels[1]), 15)]


@pytest.mark.parametrize("options", [[], ["--column", "volts"]])
def test_formulas_need_their_values(call, path, read, options):
    book = workbook({f"B{2 + i}": f"=A{2 + i}*0+{v}" for i, v in enumerate(VOLTS)})
    status, _, err = call("estimate", path(book), *options)
    assert (status, "formulas with no saved values" in err) == (1, True)
    with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(saved := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"\+([\d.]+)</f><v ?(/>|></v>)", rb"+\1</f><v>\1</v>", source.read(name)))
    assert read(saved.getvalue(), *options)[0][0]["location"] == pytest.approx(EXPECTED.location)


def test_a_merged_reading_counts_once(read):
    (row,), err = read(workbook(merged=["B5:B12"]))
    expected = sd.estimate(np.delete(VOLTS, range(4, 11)))
    assert (row["n_readings"], row["location"]) == (33, pytest.approx(expected.location))
    assert "counts once, and is missing on lines 6-12" in err


def test_a_workbook_is_loaded_once(call, path, monkeypatch):
    book, loads, load = workbook({"D2": "=B2*2"}), [], openpyxl.load_workbook
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *args, **more: loads.append(1) or load(*args, **more))
    assert (call("estimate", path(book))[0], len(loads)) == (0, 1)


def test_one_long_row_is_one_quantity(read):
    book = openpyxl.Workbook()
    book.active.append(["volts", *VOLTS])
    book.save(buffer := io.BytesIO())
    (row,), _ = read(buffer.getvalue())
    assert (row["n_readings"], row["location"]) == (40, pytest.approx(EXPECTED.location))


def test_the_decimal_mark_is_only_for_cells_of_text(read):
    (row,), _ = read(workbook({"B2": f"{VOLTS[0]:.2f}".replace(".", ",")}), "--decimal", ",")
    assert (row["n_readings"], row["location"]) == (40, pytest.approx(EXPECTED.location))
