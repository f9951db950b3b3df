"""Record what a release stores and promises, as ``version_N.pickle`` and ``version_N.json``.

Run ``python -m tests.released.record N`` in that release, never a later one, and with the oldest dependencies
allowed, so that every later one can open the pickles.
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd

import skdither as sd
from skdither import plot, theory
from tests.command import main as command_line

LOG = "v\n" + "".join(f"{code}\n" for code in np.arange(8).repeat(100))
COMMANDS = {
    "estimate": ["LOG"],
    "smooth": ["LOG"],
    "edges": ["LOG"],
    "advise": ["--delta", "1", "--sigma", "0.1", "--n-readings", "9"],
    "compare": ["--ratios", "0.1", "--n-readings", "9", "--n-trials", "9", "--estimators", "mean"],
}
UNEVEN_LOG = "v\n" + "".join(f"{code}\n" for code in np.arange(8).repeat([100, 300, 150, 100, 400, 200, 250, 100]))
UNEVEN_CODES = [3, 4, 4, 3, 5, 4, 4, 4, 3, 4]
OUTPUTS = [(name, form) for name in ("estimate", "smooth", "compare") for form in ("csv", "json")]
OUTPUTS += [("edges", "csv"), ("advise", "json")]


def public_callables():
    for module in (sd, theory, plot):
        for name in module.__all__:
            each = getattr(module, name)
            if name != "ReadingsWarning":
                yield f"{module.__name__}.{name}", each
            if inspect.isclass(each):
                for method, function in inspect.getmembers(each, inspect.isfunction):
                    if method[0] != "_" and function.__module__.startswith("skdither"):
                        yield f"{module.__name__}.{name}.{method}", function


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def output_of(words, log=LOG):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        file = Path(folder, "log.csv")
        file.write_text(log)
        # The help ends with an exit.
        with contextlib.suppress(SystemExit):
            assert command_line([str(file) if word == "LOG" else word for word in words]) == 0
    return out.getvalue()


def options_of(command):
    """Those that open a line of its help."""
    openings = re.findall(r"(?m)^  (-\S+(?: \S+)*)", output_of([command, "--help"]))
    return sorted(re.findall(r"(?:^|, )(-[-\w]+)", ", ".join(openings)))


def output_columns(command, form):
    output = output_of([command, *COMMANDS[command], "--format", form])
    if form == "csv":
        return output.splitlines()[0].split(",")
    rows = json.loads(output)
    return list(rows[0] if isinstance(rows, list) else rows)


def run_loop(signal, **settings):
    loop = sd.AdaptiveDither(delta=1, n_quantities=2, random_state=0, **settings)
    for row in signal:
        loop.tell(np.round(row + loop.ask()))
    loop.ask()
    return loop


def main(version):
    rng = np.random.default_rng(0)
    signal = rng.normal([20.3, 7.6], 0.05, (60, 2))
    quantizer = sd.DitheredQuantizer(random_state=0).fit(signal)
    record = quantizer.quantize(signal)
    X = pd.DataFrame(record.readings, columns=["a", "b"])
    spiked, hours = X + 30 * np.eye(60, 2), np.arange(60.0)[:, None]
    ramp = pd.Series(np.round(rng.normal(20 + 0.07 * hours[:, 0], 0.1)), pd.date_range("2026", periods=60, freq="h"))
    makers = {name: getattr(sd, name) for name in sd.__all__ if name.endswith("Estimator")}
    dac = rng.integers(0, 256, 60)
    dithered_codes = np.round(signal + dac[:, None] / 100)
    results = {
        "one": sd.estimate([234, 235], counts=[636, 364]),
        "many": sd.estimate(X.assign(c=3.0), delta=1),
        "spiked": sd.estimate(spiked, delta=1),
        "grouped": sd.estimate(spiked, by=np.arange(60) % 2, delta=1),
        "curve": sd.smooth(ramp.to_numpy()),
        "curves": sd.smooth(pd.DataFrame({"a": ramp, "b": ramp + 40 * (hours[:, 0] == 9)}), delta=1),
        "advice": sd.advise(delta=50, sigma=2.16, n_readings=125),
        "angle": sd.estimate([359, 0, 1], counts=[20, 50, 30], period=360),
        "ticks": sd.estimate([7, 8], counts=[900, 100], noise="uniform"),
        "populations": sd.estimate([20, 21, 40, 41], counts=[50, 50, 40, 40]),
        "turning_curve": sd.smooth(ramp % 22, period=22),
        "grouped_curve": sd.smooth(ramp, by=np.arange(60) % 2),
        "gain": sd.estimate(dithered_codes, dither=dac, dither_gain="auto"),
    }
    loops = {
        "loop": run_loop(signal, sigma=0.05),
        "loop_without_sigma": run_loop(signal + 30 * np.eye(60, 2), limits=(0, 255)),
    }
    objects = {name: make(sigma=0.05).fit(X) for name, make in makers.items()} | results | loops
    objects |= {
        "quantizer": quantizer,
        "record": record,
        "flagged": sd.PosteriorMeanEstimator().fit(spiked),
        "regressor": sd.QuantizedRegressor().fit(hours, ramp),
        "dated_regressor": sd.QuantizedRegressor().fit(ramp.index.to_frame(name="date"), ramp),
        "wrapping": sd.PosteriorMeanEstimator(noise="uniform", period=22).fit(ramp.to_frame() % 22),
        "zoned_regressor": sd.QuantizedRegressor().fit(ramp.index.tz_localize("Asia/Tokyo").to_frame(name="t"), ramp),
        "hourly_regressor": sd.QuantizedRegressor().fit(hours * u.h, ramp),
        "own_unit": sd.MeanEstimator().fit(record.readings * u.def_unit("tick", 8 * u.ns)),
        "learnt_gain": sd.PosteriorMeanEstimator(dither_gain="auto").fit(dithered_codes, dither=dac),
        "scorer": sd.recovery_score,
        "ramp": ramp,
        "warning": sd.ReadingsWarning("stored"),
    }
    folder = Path(__file__).parent
    (folder / f"version_{version}.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    facts = {
        "locations": {name: objects[name].location_.tolist() for name in makers},
        "next_dither": quantizer.draw_dither(2).tolist(),
        "printed": {name: repr(each) for name, each in results.items()},
        "flagged": [dict(flags) for flags in objects["flagged"].flags_],
        "predictions": np.array(objects["regressor"].predict(hours[::20], return_std=True)).tolist(),
        "dated_predictions": objects["dated_regressor"].predict(ramp.index[::20].to_frame(name="date")).tolist(),
        "rate": results["curve"].rate.tolist(),
        **{
            name: {"pending": loop.ask().tolist(), **loop.result().to_frame().to_dict("list")}
            for name, loop in loops.items()
        },
        "columns": list(results["one"].to_frame()),
        "curve_columns": list(results["curve"].to_frame()),
        "output_columns": {f"{command} {form}": output_columns(command, form) for command, form in OUTPUTS},
        "edges": output_of(["edges", "LOG"], UNEVEN_LOG),
        "location_on_edges": sd.estimate(
            UNEVEN_CODES, edges=sd.code_edges(np.loadtxt(UNEVEN_LOG.split()[1:]))
        ).location,
        "signatures": {name: signature(each) for name, each in public_callables()},
        "options": {name: options_of(name) for name in COMMANDS},
    }
    lines = [f" {json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items()]
    (folder / f"version_{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(int(sys.argv[1]))
