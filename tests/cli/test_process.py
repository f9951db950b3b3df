"""How the command ends, as a shell sees it."""

import signal
import subprocess
import sys

import pytest

from tests.cli.test_command_line import EXPECTED, TABLE

COMMAND = [sys.executable, "-m", "skdither", "estimate"]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")


def in_a_shell(file, redirection):
    script = f'"$@" {redirection}'
    return subprocess.run(["sh", "-c", script, "sh", *COMMAND, file], capture_output=True, text=True, check=False)


def test_it_dies_of_ctrl_c():
    def as_in_the_foreground():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "-"], preexec_fn=as_in_the_foreground, **pipes) as process:
        # More than a pipe holds, so the command has begun to read when this returns.
        process.stdin.write(b"1\n" * 200_000)
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (-signal.SIGINT, b"")


@pytest.mark.parametrize("redirection", ["2>&-", "2</dev/null"])
def test_results_do_not_need_standard_error(path, redirection):
    done = in_a_shell(path(TABLE), redirection)
    assert (done.returncode, f"{EXPECTED.location:.4f}" in done.stdout, "Read 40" in done.stdout) == (0, True, False)


@pytest.mark.parametrize(
    ("redirection", "message"), [(">&-", "output is closed"), ("<&-", "input is closed"), ("1</dev/null", "descriptor")]
)
def test_another_closed_stream_is_named(path, redirection, message):
    done = in_a_shell("-" if redirection == "<&-" else path(TABLE), redirection)
    assert (done.returncode, message in done.stderr.splitlines()[-1], "Exception" in done.stderr) == (1, True, False)


@pytest.mark.parametrize(
    "words",
    [
        *(
            f"estimate no-such-file {options}"
            for options in (
                "--delta -1",
                "--delta nan",
                "--sigma -1",
                "--confidence 95",
                "--outliers 1",
                "--period 0",
                "--dither-gain inf",
                "--dither-gain 2",
                "--limits 5 1",
                "--n-jobs 0",
                "--header -1",
                "--sep ab",
                "--encoding hex",
                "--pattern (",
                "--plot a.txt",
                "--period 5 --limits 0 4",
            )
        ),
        "smooth no-such-file --dither a --dither-gain auto",
        "advise --delta 0 --sigma 1 --n-readings 5",
        "compare --ratios 0.1 --n-readings 5 --estimators x",
    ],
)
def test_a_bad_option_gives_status_2(call, words):
    status, out, err = call(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1), err
