"""A simulated gauge study: ten parts, three operators and three repeats, on a micrometer that shows 0.01 mm."""

import numpy as np
import pandas as pd

import skdither as sd

STEP, REPEATABILITY = 0.01, 0.004
rng = np.random.default_rng(0)
sizes = rng.normal(10, 0.03, 10)
habits = {"A": -0.003, "B": 0.0, "C": 0.004}

study = pd.DataFrame(
    [(part, operator, repeat) for part in range(10) for operator in habits for repeat in (1, 2, 3)],
    columns=["part", "operator", "repeat"],
)
felt = sizes[study["part"]] + study["operator"].map(habits)
study["mm"] = np.round(rng.normal(felt, REPEATABILITY), 2)

# The repeat's number is no reading, so it is left out.
result = sd.estimate(study[["part", "operator", "mm"]], by=["part", "operator"], delta=STEP, sigma="pooled")
cells = result.to_frame()
sigma, low, high = 1000 * cells[["sigma", "sigma_low", "sigma_high"]].median()
print(f"Repeatability: {sigma:.1f} µm, from {low:.1f} to {high:.1f}")
plain = np.sqrt(study.groupby(["part", "operator"])["mm"].var().mean())
print(f"The usual formula, which counts the rounding as noise: {1000 * plain:.1f} µm")

by_operator = cells["location"].unstack("operator")
offsets = by_operator.sub(by_operator.mean(axis=1), axis=0).mean()
print("Operators:", ", ".join(f"{name} {1000 * offset:+.1f} µm" for name, offset in offsets.items()))
print(f"Parts: a deviation of {1000 * by_operator.mean(axis=1).std():.0f} µm")
