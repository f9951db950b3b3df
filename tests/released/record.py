"""Record what version 0.1.0 stores and promises. Run it with that version on the path, never with a later one.

The oldest dependencies allowed were used, so that every later one can open the pickles.
"""

import argparse
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import skdither as sd
from skdither import plot, theory
from skdither._cli import arguments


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


def options_of(add_options):
    add_options(parser := argparse.ArgumentParser())
    return sorted(word for action in parser._actions for word in action.option_strings)


def main():
    rng = np.random.default_rng(0)
    signal = rng.normal([20.3, 7.6], 0.05, (60, 2))
    quantizer = sd.DitheredQuantizer(random_state=0).fit(signal)
    record = quantizer.quantize(signal)
    X = pd.DataFrame(record.readings, columns=["a", "b"])
    makers = {name: getattr(sd, name) for name in sd.__all__ if name.endswith("Estimator")}
    loop = sd.AdaptiveDither(delta=1, sigma=0.05, n_quantities=2, random_state=0)
    for row in signal:
        loop.tell(np.round(row + loop.ask()))
    loop.ask()
    objects = {name: make(sigma=0.05).fit(X) for name, make in makers.items()} | {
        "quantizer": quantizer,
        "record": record,
        "one": sd.estimate([234, 235], counts=[636, 364]),
        "many": sd.estimate(X.assign(c=3.0), delta=1),
        "advice": sd.advise(delta=50, sigma=2.16, n_readings=125),
        "loop": loop,
    }
    folder = Path(__file__).parent
    (folder / "version_1.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    facts = {
        "locations": {name: objects[name].location_.tolist() for name in makers},
        "scores": {name: objects[name].score(X) for name in makers},
        "next_dither": quantizer.draw_dither(2).tolist(),
        "printed": {name: repr(objects[name]) for name in ("one", "many", "advice")},
        "loop": {"pending": loop.ask().tolist(), **loop.result().to_frame().to_dict("list")},
        "columns": list(objects["one"].to_frame()),
        "signatures": {name: signature(each) for name, each in public_callables()},
        "options": {name: options_of(getattr(arguments, f"_{name}")) for name in ("estimate", "advise", "compare")},
    }
    lines = [f" {json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items()]
    (folder / "version_1.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
