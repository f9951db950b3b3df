"""Each message that names an option is followed, and that gives the right answer. All readings are simulated."""

import ast
import inspect
import io
import json
import re
import shlex
import sqlite3
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat, wavfile

import skdither as sd
from tests.cli.conftest import assert_curves
from tests.cli.test_command_line import COLUMN, EXPECTED, TABLE, VOLTS, each_row
from tests.cli.test_dither import CODES as DITHERED_CODES
from tests.cli.test_dither import DAC, log
from tests.cli.test_files import HISTOGRAM
from tests.cli.test_workbooks import workbook
from tests.command import main
from tests.seeds import generator, typical

V = EXPECTED.location
CODES = np.round(100 * VOLTS).astype(int)


def each_code(form, codes=CODES):
    return "".join(form.format(code, i=i) + "\n" for i, code in enumerate(codes))


class Advice(NamedTuple):
    content: object
    said: str
    """Part of the message. Where it gives options with their values, they are in backticks."""
    more: str = ""
    """What is left to the user: an option's value, or the options that stay."""
    locations: tuple = (V,)
    before: str = ""
    """The options that bring the message."""


LABELLED = "part,v\n" + each_row("a,{v}\nb,1{v}")
PAIR = (V, 100 + V)
UNNAMED_HISTOGRAM = "".join(f"{n} {v}\n" for v, n in zip(range(5), [3, 40, 90, 40, 3], strict=True))
GROUPED = each_code("{:,}")
ESTIMATE = [
    # Which columns
    Advice(
        "".join(f"09:14:{i:02d},{417 + i * i % 3},{v}\n" for i, v in enumerate(VOLTS)),
        " may be the fractions of the seconds before it. If so, name the readings with --column.",
        "--column 3",
    ),
    Advice(
        log(),
        ". If so, give `--dither dac`, with `--dither-gain auto` unless it is in the readings' unit."
        " If not, name the readings with --column.",
        locations=(sd.estimate(DITHERED_CODES, dither=DAC, dither_gain="auto").location,),
    ),
    Advice(LABELLED, " has repeating labels; `--by 1` takes", locations=PAIR),
    Advice(UNNAMED_HISTOGRAM, " Give `--counts 1` if so, or else name the readings with --column.", locations=(2,)),
    Advice(
        "v,n\n" + "".join(f"{i},{n}\n" for i, n in zip(range(5, 500, 3), CODES, strict=False)),
        " as counts. If it holds readings, name it with --column.",
        "--column n",
        (100 * V,),
    ),
    Advice("1\n2\n3\n4\n", "If one is, name it with --column.", "--column 1", (2.5,)),
    Advice(
        each_code("09:14:{i:02d},{0:03d},{0}", CODES - 1100),
        ". If it holds readings, give `--column 2`.",
        "",
        (100 * V - 1100,),
    ),
    Advice(
        TABLE,
        "A column cannot be both readings (--column) and --by, --dither, --counts or the time.",
        "--column 2",
        before="--column 2 --by 2",
    ),
    Advice(
        "a," + ",".join(map(str, VOLTS)) + "\nb," + ",".join(f"1{v}" for v in VOLTS) + "\n",
        "Each column was read as a quantity. If a row holds the readings of one, give `--across-rows`.",
        locations=PAIR,
    ),
    Advice(
        TABLE,
        "--across-rows makes each row a quantity, so it cannot go with --by, --dither or --counts.",
        before="--across-rows --by 1",
    ),
    # The step and the noise
    Advice(TABLE, "Inferred a step of 0.01; --delta overrides.", "--delta 0.01"),
    Advice(TABLE, "Sigma is estimated from the readings; --sigma gives it.", "--sigma 0.012"),
    Advice("5\n5\n5\n", "Give --delta", "--delta 1", (5,)),
    Advice(
        "v,code,gain\n" + "".join(f"{v},{16 * c},3\n" for v, c in zip(VOLTS, CODES, strict=True)),
        ": it never changes. Give --column and --delta to see it.",
        "--column gain --delta 1",
        (3,),
    ),
    Advice(
        "v,code,kPa\n"
        + "".join(f"{v},{16 * c},{99.61 if i else 80.25}\n" for i, (v, c) in enumerate(zip(VOLTS, CODES, strict=True))),
        " shows no step, so its last digit was taken. Give --column and --delta.",
        "--column kPa --delta 0.01",
        (99.61,),
    ),
    # The header
    Advice("0\n" + COLUMN, " may be readings or names. Give `--header 1` for names, or else --header 0."),
    Advice(
        "Run 5, A\n" + each_row("{i},{i},{v}"),
        " If it is a title, give `--header 0`; otherwise check --sep and --decimal.",
    ),
    Advice(TABLE, "--header must be a line from 1 to ", "--header 1", before="--header 99"),
    # Separators and marks
    Advice(each_row("{c}"), " Give `--decimal ,` for one or --sep , for two."),
    Advice(
        each_code("11,{}", CODES - 1100), " Give --decimal , for one or `--sep ,` for two.", "", (11, 100 * V - 1100)
    ),
    Advice(each_row("T={c}"), "Give `--decimal ,` for one or --decimal . for two."),
    Advice(
        each_code("T=11,{}", CODES - 1100),
        "Give --decimal , for one or `--decimal .` for two.",
        "",
        (11, 100 * V - 1100),
    ),
    Advice("n;v\n" + each_row("{i};{c}"), "Read commas as decimal marks; --decimal overrides.", "--decimal ,"),
    Advice(
        "n\tv\n" + each_code("{i}\t{:,}"),
        " Say which mark is decimal, with `--decimal .` or --decimal ,",
        "",
        (100 * V,),
    ),
    Advice(GROUPED, "If it does, give `--decimal .` to read", "", (100 * V,)),
    Advice(GROUPED, " If it sets off decimals, give `--decimal ,` instead.", "", (V / 10,)),
    Advice(GROUPED, " If it parts two numbers, give `--sep ,` instead.", "", (1, 100 * V - 1000)),
    Advice(
        each_code("x={:,}"),
        " If it parts two numbers, pick them out with --pattern.",
        r"--pattern '(\d+),(\d+)'",
        (1, 100 * V - 1000),
    ),
    Advice(each_row("Room 1{i:02d},{v},C"), " is a label, give `--sep ','` to read the lines as a table."),
    Advice(TABLE, "--sep must be one ASCII character, tab, space or none; got ", "--sep ,", before="--sep comma"),
    Advice(
        "n;v\n" + each_row("{i};{v}") + "a;1;2\n" + each_row("{i};{v}"),
        " Mend the line, or check --sep and --decimal.",
        r"--pattern '^\d+;(.*)'",
    ),
    Advice(
        each_row("T={v}"),
        " the text must be a table. Leave that out to read a log, or to use --pattern.",
        before="--sep ,",
    ),
    Advice(TABLE + "40,OVLD\n41,\n", " Mend it, or give `--skip-unreadable` to take it as missing."),
    Advice(each_code("0x{:04X}", 2**16 - CODES), ", or give `--period 65536` and take", "", (2**16 - 100 * V,)),
    Advice(
        each_row("T-{v}C"),
        " has a dash that may be a minus sign. If it is, give `--pattern '^T *([-+]? *[\\d.]+)'`",
        "",
        (-V,),
    ),
    Advice(each_row("T-{v}C"), " and if not, `--pattern '^T *- *([\\d.]+)'`"),
    Advice(
        each_row("({v})"),
        r"If it is, write its sign before it. If not, `--pattern '\(?([\d.]+)[)-]'` reads the digits.",
    ),
    # Patterns
    Advice("<a>" + each_row("<ele>{v}</ele>"), ", give `--pattern '<ele>(.*?)</ele>'`"),
    Advice(
        "\n".join(" ".join(map(str, row)) for row in VOLTS.reshape(10, 4)) + "\n",
        "The columns are much alike. To read every number as one sequence, "
        "give `--pattern '(?<![\\w.])-?\\d[-+\\w.]*'`",
    ),
    Advice(
        "<<" + ">><<".join(map(str, VOLTS)),
        " You can pick the readings out of any text with --pattern.",
        r"--pattern '[\d.]+'",
    ),
    Advice(
        COLUMN,
        "--pattern has no match in the file. Check it against a line such as ",
        "--pattern .+",
        before="--pattern x",
    ),
    Advice(COLUMN, "--pattern is no regular expression: ", "--pattern (.+)", before="--pattern (.+"),
    Advice(each_row("U={v}"), "--pattern gives 'U=", "--pattern U=(.+)", before="--pattern U=.+"),
    Advice(COLUMN, "Found 40 matches of --pattern, with 1 column", "--pattern .+", before="--pattern .+"),
    Advice(
        COLUMN,
        "--pattern finds the rows and names the columns, so it cannot go with --sep or --header.",
        "--pattern .+",
        before="--pattern .+ --header 0",
    ),
    Advice(
        VOLTS,
        "--pattern is for text, and this file holds numbers already. Choose among them with --column.",
        "--column 1",
        before="--pattern .",
    ),
    # Files
    Advice(
        ("čas\n" + COLUMN).encode("cp1250"),
        "What is not UTF-8 is read as cp1252; --encoding overrides.",
        "--encoding cp1250",
    ),
    Advice(
        ("čas\n" + COLUMN).encode("cp1250"),
        " text. Name the right --encoding.",
        "--encoding cp1250",
        before="--encoding ascii",
    ),
    Advice(TABLE, "--encoding must be a known encoding, such as utf-8", "--encoding utf-8", before="--encoding x"),
    Advice(workbook(sheets="ab"), "; --sheet chooses another", "--sheet b", (100 + V,)),
    Advice(
        workbook(), "--sheet 'x' is not in the workbook, which has sheet 'Data'", "--sheet Data", before="--sheet x"
    ),
    Advice(TABLE, "--sheet is for a workbook, and this file is none. Leave it out.", before="--sheet 1"),
    Advice(TABLE, "--edges: 'log' must be a table", before="--edges log"),
    Advice(TABLE, "--plot must be a file name that ends in .png", "--plot a.png", before="--plot a"),
    Advice(TABLE, "--plot: there is no folder ", before="--plot none/a.png"),
    Advice(
        "v,count\n" + "".join(f"{v},{n}\n" for v, n in HISTOGRAM),
        "--plot draws readings in their order, which a histogram does not have. Leave it out.",
        before="--plot a.png",
    ),
]
SMOOTH = [
    Advice(
        "v,clock\n" + each_row("{v},{i}0"),
        "The rows are taken to be evenly spaced; --time names a column of times.",
        "--time clock",
        10,
    ),
    Advice("time,t2,v\n" + each_row("{i},{i}0,{v}"), "; --time overrides.", "--time t2", 10),
    Advice(
        "time,s,v\n" + each_row("{i}h5,{i}0,{v}"),
        " Write times as 2026-03-04 23:30, or name another column with --time.",
        "--time s",
        10,
    ),
    Advice("time,v\n" + each_row("{i}h5,{v}"), " Or give `--time none` to take the rows as evenly spaced.", "", 1),
    Advice(
        "time,v\n" + "".join(f"2026-03-04 09:1{i // 9}:00,{v}\n" for i, v in enumerate(VOLTS)),
        "Most rows have the time of the row before, and so get its value; `--time none` spaces them evenly.",
        "",
        1,
    ),
    Advice(
        "time,a,time,b\n" + each_row("{i},{v},{i}0,{v}"),
        " Name one channel with --column, or one clock with --time.",
        "--column b",
        10,
    ),
    Advice("time,k,v\n" + each_row("{i},a,{v}\n{i},b,{v}"), ". Give `--by 2` to smooth each apart.", "", 1),
]
# These are followed in tests of their own, below.
OTHERS = [
    "Name the codes with --column. The file has ",
    "--plot names the input file. Choose another name.",
    " a line. Check --sep, or use .npy.",
]


def follow(call, path, command, advice):
    """The output, once the message has been seen and obeyed."""
    file = path(advice.content)
    err = call(command, file, *shlex.split(advice.before))[2]
    assert advice.said.replace("`", "") in err
    options = shlex.split(" ".join([*re.findall("`(.*?)`", advice.said), advice.more]))
    status, out, err = call(command, file, "--format", "json" if command == "estimate" else "csv", *options)
    assert status == 0, err
    return out


@pytest.mark.parametrize("advice", ESTIMATE, ids=lambda advice: advice.said)
def test_estimates_advice(call, path, monkeypatch, tmp_path, advice):
    monkeypatch.chdir(tmp_path)
    rows = json.loads(follow(call, path, "estimate", advice))
    assert len(rows) == len(advice.locations)
    for row, location in zip(rows, advice.locations, strict=True):
        assert row["location"] == pytest.approx(location, abs=0.1 * row["standard_error"])


@pytest.mark.parametrize("advice", SMOOTH, ids=lambda advice: advice.said)
def test_smooths_advice(call, path, advice):
    assert_curves(follow(call, path, "smooth", advice), advice.locations, n_quantities=1 + ("--by" in advice.said))


def test_no_message_with_an_option_goes_untested():
    followed = [advice.said.replace("`", "") for advice in ESTIMATE + SMOOTH] + OTHERS
    for file in Path(inspect.getfile(main)).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        messages = [text for text in texts if re.search("--[a-z]", text) and " " in text]
        # These two hold the help, and the rules that turn the library's advice into options.
        for message in messages if file.name not in ("arguments.py", "messages.py") else ():
            assert any(message in said for said in followed), f"{file.name}: {message!r}"


def test_naming_the_codes(call, path):
    ramp = np.arange(16).repeat(200)
    file = path("x,y\n" + "".join(f"{i / 7},{code}\n" for i, code in enumerate(ramp)))
    assert OTHERS[0] in call("edges", file)[2]
    edges = pd.read_csv(io.StringIO(call("edges", file, "--column", "y")[1]))
    assert edges["lower"].tolist() == pytest.approx(sd.code_edges(ramp)[:-1])


def test_choosing_another_name_for_the_plot(call, tmp_path):
    (file := tmp_path / "log.svg").write_text(TABLE)
    assert OTHERS[1] in call("estimate", file, "--plot", file)[2]
    assert call("estimate", file, "--plot", tmp_path / "fit.svg")[0] == 0
    assert file.read_text() == TABLE


def test_checking_the_separator(call, path, read):
    content = "v;note\n" + 100 * each_row("{v};a") + f"{VOLTS[0]};{30_000 * ',ok'}\n"
    assert OTHERS[2] in call("estimate", path(content), "--sep", ",")[2]
    assert read(content, "--sep", ";")[0][0]["n_readings"] == 4001


@pytest.mark.parametrize("line", ["{:X}", "ADC: {:X}", "{i};{:x}"])
def test_putting_0x_before_hexadecimal(call, path, read, line):
    codes = CODES + 7
    assert "put 0x before each" in call("estimate", path(each_code(line, codes)))[2]
    (row,), _ = read(each_code(line.replace("{:", "0x{:"), codes))
    assert row["location"] == pytest.approx(100 * V + 7)


def test_converting_raw_samples(call, path, read, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    file = path(CODES.astype("int32").tobytes())
    code = call("estimate", file)[2].split(": ")[-1]
    exec(code.replace("int16", "int32"), {"numpy": np, "path": file})
    assert read(Path("readings.npy").read_bytes())[0][0]["location"] == pytest.approx(100 * V)


def write_hdf5(file, values=CODES, **settings):
    with import_module("h5py").File(file, "w", **settings) as root:
        root["v"] = values


def write_matlab_73(file):
    write_hdf5(file, CODES[:, None], userblock_size=512)
    file.write_bytes(b"MATLAB 7.3 MAT-file" + file.read_bytes()[19:])


def write_packed_netcdf(file):
    packing = {"v": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1000, "_FillValue": -1}}
    import_module("xarray").Dataset({"v": ("t", 1.0 * CODES)}).to_netcdf(file, engine="h5netcdf", encoding=packing)


def write_database(file):
    with closing(sqlite3.connect(file)) as database:
        pd.DataFrame({"v": CODES}).to_sql("log", database)


WRITERS = {
    "MATLAB": lambda file: savemat(file, {"v": CODES}, appendmat=False),
    "MATLAB 7.3": write_matlab_73,
    "HDF5": write_hdf5,
    "netCDF": lambda file: import_module("xarray").Dataset({"v": ("t", 1.0 * CODES)}).to_netcdf(file, engine="scipy"),
    "packed netCDF-4": write_packed_netcdf,
    "FITS": lambda file: import_module("astropy.io.fits").writeto(file, CODES),
    "WAV": lambda file: wavfile.write(file, 8000, CODES.astype("int16")),
    "Arrow": lambda file: pd.DataFrame({"v": CODES}).to_feather(file),
    "SQLite": write_database,
    "pickle": lambda file: pd.Series(CODES).to_pickle(file),
}


@pytest.mark.filterwarnings("ignore:The 'phony_dims'")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_python_that_a_refusal_gives(call, tmp_path, write):
    write(file := tmp_path / "readings")
    code = call("estimate", file)[2].split(": ")[-1]
    names = {"path": str(file), "name": "v", "query": "select v from log"}
    for module in re.findall(r"([a-z][\w.]*)\.\w+\(", code):
        import_module(module)
        names[module.split(".")[0]] = import_module(module.split(".")[0])
    assert np.ravel(eval(code, names).location).tolist() == pytest.approx([100 * V])


NOISE = typical(generator(5), 0, 1, 400)
FLAG_ADVICE = {
    "Leave out --outliers": ([*CODES, 3000], "--outliers 0", "", 100 * V),
    "Leave out --correlation": (np.round(20 + NOISE + np.sin(np.arange(400) / 20)), "--correlation none", "", 20),
    "Give --sigma": ([5] * 40, "--delta 1", "--delta 1 --sigma 0.1", 5),
}


@pytest.mark.parametrize(("said", "case"), FLAG_ADVICE.items(), ids=FLAG_ADVICE)
def test_a_flags_advice_is_in_the_command_lines_terms(read, said, case):
    readings, before, after, truth = case
    (first,), err = read(each_code("{:g}", readings), *before.split())
    (second,), later = read(each_code("{:g}", readings), *after.split())
    assert (said in err, said in later) == (True, False)
    assert second["low"] < truth < second["high"]
    assert (first["low"], first["high"]) != (second["low"], second["high"])
