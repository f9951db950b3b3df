"""The table of calibrations: every claim about a rate, such as cover, false alarms or error against a rival.

A claim gives the true figure, or the worst of the manual's for its cases. It leaves no room for chance, which the
measure's own limits allow for. `calibrate.py` runs every case, and the tests a thin slice of each experiment.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from experiments import correlation, curves, dither, faults, lines, noise, outliers, photons, real_logs, steady, told
from experiments.batches import two_batches
from experiments.measures import Claim, Share, at_least, at_most
from experiments.uneven_codes import known_edges
from referee import referee


class Row(NamedTuple):
    experiment: Callable
    cases: list[dict]
    claims: dict[str, Claim]
    trials: int
    thin: int = 0
    """The trials of the first case in the tests. A slow row has none if another row runs its experiment."""


def each(**choices):
    """A case for every way to choose."""
    return [dict(zip(choices, chosen, strict=True)) for chosen in product(*choices.values())]


def listed(names, *cases, **choices):
    """These cases, each with every way to choose the rest."""
    return [dict(zip(names.split(), case, strict=True)) | rest for case in cases for rest in each(**choices)]


def drawn_at_random(rng, trials, kind):
    """A trial is one of the referee's cases."""
    return {"cases that fail": Share([bool(referee(kind, number)[1]) for number in rng.integers(2**62, size=trials)])}


BOTH = (True, False)
RATIOS = (0.04, 0.004, 0.1, 0.2, 0.4, 1)
QUIET = (0.2, 0.1, 0.3, 0.4)
SYMMETRIC = ("uniform", "gaussian", "student", "laplace", "triangular", "hum")
LOPSIDED = ("exponential", "gamma", "lognormal")
FEATURES = ("time", "two groups", "shuffled")
HUMS = (500, 10.5), (125, 10), (2000, 13.3), (2000, 100), (2000, 290.7)
"""Readings, and cycles among them."""
PHOTON_SIGMAS = ("pooled", photons.SIGMA)
ALONE = [{}]

# Each row has its experiment and cases; its claims; and its trials in full, and in any slice.
# fmt: off
CALIBRATIONS = {
    "gaussian/error and cover": Row(
        steady.gaussian_noise, each(n=(125, 5, 25), ratio=RATIOS),
        {
            "cover, told σ": Claim(0.95, 0.955), "cover, not told": at_least(0.935), "cover, plain": at_least(0.95),
            "MSE ×, not told": at_most(1.08), "MSE ×, the paper's best": Claim(1, 1.01),
            "MSE ×, Auto, not told": at_most(1.19), "false alarms": at_most(0.008),
        },
        6000, 2000,
    ),
    "gaussian/cost of the checks": Row(
        steady.cost_of_the_checks,
        listed("n ratio", (125, 0.2), (5, 1), (25, 0.4), (125, 0.004), (125, 0.02), (125, 1), dithered=BOTH),
        {
            "same answer": at_least(0.95), "all readings effective": at_least(0.95), "width ×": at_most(1.05),
            "MSE ×": at_most(1.02), "MSE over the Gaussian's": at_most(1.05),
        },
        5000, 1500,
    ),
    "gaussian/plain": Row(
        steady.plain_readings, listed("n ratio", (25, 0.4), (5, 1), (125, 0.004), (100, 0.15)),
        {"Gaussian: cover": at_least(0.93)}, 5000, 1500,
    ),
    "gaussian/plain, two levels": Row(
        steady.plain_readings, listed("n ratio", (100, 0.15)), {"Gaussian: half-width": at_most(0.26)}, 4000, 500,
    ),
    "gaussian/plain, long": Row(
        steady.plain_readings, listed("n ratio", (2000, 0.3)), {"half-width": at_most(0.1)}, 1000, 100,
    ),
    "gaussian/plain, noisy": Row(
        steady.plain_readings, listed("n ratio", (125, 0.6), (10, 0.6), (2000, 0.6), (2000, 1)),
        {"width ×": at_most(1.1)}, 1000, 300,
    ),
    "gaussian/each position": Row(
        steady.quiet_value, each(position=(0.46, 0, 0.2, 0.4, 0.42, 0.44, 0.48, 0.5)), {"cover": at_least(0.92)},
        2000, 500,
    ),
    "gaussian/a ramp of dither": Row(
        steady.ramp_of_dither, listed("n ratio", (25, 0.2), (5, 1), (125, 0.004), (125, 0.4), (60, 30), told=BOTH),
        {"false alarms": at_most(0.01)}, 3000, 1000,
    ),
    "gaussian/the paper's warnings": Row(
        steady.papers_warnings, listed("n n_columns", (25, 20), (5, 1), (125, 300), (6, 3000), ratio=(0.3, 3, 100)),
        {"warned": at_most(0.005)}, 400, 100,
    ),
    "gaussian/two parts": Row(
        two_batches, each(dithered=(False, True), ratio=(0.1, 0.02, 0.6)),
        {"ranks: false alarms": at_most(0.05), "estimates: false alarms": at_most(0.055)}, 1000, 100,
    ),
    "gaussian/forecast": Row(
        steady.forecast,
        each(n=(25, 3, 1000), where=("between", "no noise", "below ξ1", "ξ1", "ξ2", "Gaussian dither")),
        {"MSE over the forecast": Claim(0.9**2, 1.1**2), "the same, without dither": Claim(1, 1)}, 6000, 4000,
    ),

    "shape/plain, symmetric": Row(
        noise.any_shape, each(noise=SYMMETRIC, ratio=QUIET, dithered=[False], n=(125, 25, 2000)),
        {"cover": at_least(0.92)}, 1500, 1000,
    ),
    "shape/plain, mildly lopsided": Row(
        noise.any_shape, each(noise=["gamma"], ratio=QUIET, dithered=[False], n=(125, 25, 2000)),
        {"cover": at_least(0.84), "MSE ×": at_most(2.2)}, 1500, 500,
    ),
    "shape/dithered": Row(
        noise.any_shape, each(noise=LOPSIDED + SYMMETRIC[:-1], ratio=(0.1, 0.02, 0.4), dithered=[True], n=(125, 25)),
        {"cover": at_least(0.92), "MSE ×": at_most(1.02)}, 3000, 1500,
    ),
    "shape/dithered, long": Row(
        noise.any_shape, each(noise=LOPSIDED, ratio=(0.25, 0.1), dithered=[True], n=[8000]),
        {"cover": at_least(0.94), "MSE ×": at_most(1.02)}, 300,
    ),
    "shape/noisy": Row(
        noise.any_shape,
        listed(
            "n ratio dithered", (125, 4, True), (25, 10, False), (125, 1, False), (2000, 4, True),
            noise=(*LOPSIDED, "uniform", "laplace", "two states"),
        ),
        {"MSE ×": at_most(1.01), "cover less the mean's": at_least(-0.01)}, 1000, 1000,
    ),
    "shape/pooled": Row(noise.any_shape_pooled, each(noise=noise.NOISES), {"MSE ×": at_most(1.05)}, 1000, 300),
    "shape/clock ticks": Row(
        steady.clock_ticks, each(n=(25, 500), fraction=(0.1, 0.001, 0.01, 0.45), jitter=(0, 0.3)),
        {"cover": at_least(0.93), "outliers": at_most(0.001)}, 3000, 1000,
    ),

    "instrument/rail": Row(
        steady.rail, each(dither=(None, "uniform"), sigma=(None, 1)),
        {"bias": Claim(-0.02, 0.02), "cover": at_least(0.94)}, 2000, 500,
    ),
    "instrument/near a rail": Row(
        steady.near_a_rail, each(n=(25, 3, 125), ratio=(0.3, 0.04, 3), dithered=BOTH),
        {"MSE ×": at_most(1.5), "cover": at_least(0.9)}, 1000, 300,
    ),
    "instrument/beyond a rail": Row(
        steady.beyond_a_rail, listed("n n_sigmas", (300, 1), (3000, 2), ratio=(3, 1, 30)),
        {"MSE ×": at_most(0.1), "cover": at_least(0.92)}, 1000, 200,
    ),
    "instrument/sigma's interval": Row(
        steady.sigma_interval, each(n=(30, 10, 300), ratio=(0.15, 0.1, 0.2, 0.35, 0.5, 0.85, 3)),
        {"plain: cover": at_least(0.93), "dithered: cover": at_least(0.93)}, 5000, 1000,
    ),
    "instrument/pooled sigma's interval": Row(
        steady.pooled_sigma_interval,
        listed("n ratio n_columns", (3, 1, 30), (9, 0.4, 10), (30, 0.1, 100), dithered=BOTH),
        {"cover": at_least(0.93)}, 200, 20,
    ),
    "instrument/glitches in a pool": Row(
        steady.glitches_in_a_pool, each(n=(125, 1000), ratio=(0.06, 0.15), dithered=(False, True)),
        {"cover": at_least(0.92), "said to differ": at_most(0.01)}, 600, 300,
    ),
    "instrument/untold rail": Row(
        steady.untold_rail, listed("ratio dither", (2, None), (2, "uniform"), (20, None)),
        {
            "limits advised": at_least(0.995), "other flags": at_most(0.02), "told: cover": at_least(0.94),
            "told: outliers": at_most(0.01),
        },
        500, 100,
    ),
    "instrument/untold rail, much noise": Row(
        steady.untold_rail, listed("ratio dither", (20, "uniform")),
        {"limits advised": at_least(0.995), "other flags": at_most(0.16), "told: cover": at_least(0.94)}, 300,
    ),
    "instrument/few digits": Row(
        steady.few_digits, listed("step digits", (3.3 / 1023, 3), (3.3 / 4095, 3), (1.8 / 16, 1), (0.18, 1)),
        {"cover": at_least(0.92), "flagged": at_least(0.9), "false alarms": at_most(0.01)}, 2000, 400,
    ),
    "instrument/pool": Row(
        steady.pool, listed("n ratio", (100, 0.2), (3, 1), (8, 5), (100, 1), dithered=BOTH),
        {"cover": at_least(0.94), "said to differ": at_most(0.005)}, 2000, 500,
    ),
    "instrument/noisier in a pool": Row(
        steady.noisier_in_a_pool, listed("n share ratio", (12, 0.2, 1), (40, 0.01, 1), (200, 0.005, 0.2)),
        {"flagged": at_least(0.6), "others flagged": at_most(0.01), "cover, if flagged": at_least(0.95)}, 100, 80,
    ),
    "instrument/circle": Row(
        steady.round_a_circle, each(spread=(60, 30, 90)),
        {"MSE over the circular mean's": at_most(1.2), "cover": at_least(0.93)}, 3000, 800,
    ),
    "instrument/no direction": Row(
        steady.round_a_circle, each(spread=[1000]), {"whole circle": at_least(0.995)}, 2000, 300,
    ),
    "instrument/uneven codes": Row(
        known_edges, each(n=(12, 125), ratio=(0.5, 0.1), dithered=BOTH, told=BOTH),
        {"cover": at_least(0.93), "outliers counted": at_least(0.99)}, 1000, 400,
    ),
    "instrument/uneven codes, an outlier": Row(
        known_edges, each(n=[30], ratio=[0.02], dithered=(False, True), told=[False], outlier=[True]),
        {"cover": at_least(0.93), "outliers counted": at_least(0.99)}, 1000, 200,
    ),

    "correlation/autoregressive": Row(
        correlation.correlated, each(memory=(0.9, 0.5), n=(100, 1000), ratio=(1, 0.3)),
        {"plain: cover": at_least(0.945), "dithered: cover": at_least(0.914), "width ×": at_most(1.7)}, 2000, 800,
    ),
    "correlation/slight, and noticed": Row(
        correlation.noticed, each(n=[100], memory=[0.3]), {"flagged": at_least(0.29)}, 4000, 1500,
    ),
    "correlation/held samples": Row(
        correlation.correlated, each(hold=(4, 8), n=[400], ratio=(0.04, 0.3, 1)),
        {"plain: cover": at_least(0.95), "dithered: cover": at_least(0.95), "width ×": at_most(1.6)}, 1500, 300,
    ),
    "correlation/hum": Row(
        correlation.hum_alone,
        listed("n cycles", *HUMS, ratio=(4, 0.2), dithered=[True])
        + listed("n cycles", *HUMS, ratio=[1], dithered=[False]),
        {"cover": at_least(0.94), "flagged": at_most(0.02), "widened by 30%": at_most(0.03)}, 500, 200,
    ),
    "correlation/hum is no noise": Row(
        correlation.hum_alone, each(n=[2000], cycles=[290.7], ratio=[4], dithered=[False]),
        {"width ×": at_most(0.6), "cover": at_least(0.95)}, 1000, 60,
    ),
    "correlation/hum's last cycle": Row(
        correlation.hum_alone, each(n=[20_000], cycles=[10.5], ratio=[4], dithered=[True]),
        {"cover": at_least(0.93)}, 200,
    ),
    "correlation/wander beside a hum": Row(
        correlation.hidden_wander, each(n=[2000], memory=[0.95], white=[5], amplitude=[20], cycles=[50]),
        {"cover": at_least(0.92), "flagged": at_least(0.95)}, 600, 80,
    ),
    "correlation/slow wander": Row(
        correlation.hidden_wander,
        listed(
            "amplitude cycles", (20, 20.3), (20, 290.7), (0, 0), n=[1000], memory=[0.99], white=[10], missing=(0.2, 0)
        )
        + each(n=[2000], memory=[0.98], white=[5], hold=(2, 4)),
        {"cover": at_least(0.93)}, 600, 120,
    ),
    "correlation/wander behind held samples": Row(
        correlation.hidden_wander, each(n=(400, 200), memory=[0.95], white=[5], hold=(2, 4)),
        {"cover": at_least(0.89)}, 1000, 200,
    ),
    "correlation/flicker": Row(
        correlation.under_flicker, each(n=(1000, 10_000), strength=(1.5, 0.7, 0.3)),
        {"agree": at_least(0.91)}, 400, 100,
    ),
    "correlation/too weak to matter": Row(
        correlation.hidden_wander, each(n=[250_000], memory=[0.02]), {"flagged": at_most(0.17)}, 60,
    ),

    "outliers/one in a hundred": Row(
        outliers.one_in_a_hundred, each(ratio=RATIOS),
        {
            "dithered: MSE ×": at_most(1.19), "dithered, told σ: MSE ×": at_most(1.1), "plain: MSE ×": at_most(1.52),
            "dithered: cover": at_least(0.935), "dithered, told σ: cover": at_least(0.945),
            "plain: cover": at_least(0.935),
        },
        3000, 800,
    ),
    "outliers/share stated": Row(
        outliers.stated_share, each(share=[0.01], reach=[10], ratio=[0.04], dithered=[True], told=(False, True)),
        {"MSE ×": at_most(1.1), "cover": at_least(0.93)}, 1000, 200,
    ),
    "outliers/most, and stated": Row(
        outliers.stated_share, each(share=[0.7], reach=[250], ratio=[0.5], dithered=[False], told=[False]),
        {"MSE ×": at_most(1.2), "cover": at_least(0.94)}, 500, 60,
    ),
    "outliers/error codes": Row(
        outliers.error_codes,
        listed(
            "codes ratio share", ([0], 8, 0.4), ([8190], 1, 0.4), ([-127], 1, 0.4), ([9.9e37], 1, 0.4),
            ([0, 8190, 8191, -999], 2, 0.15), n=(100, 400), in_one_run=BOTH,
        ),
        {"handled": at_least(0.99)}, 500, 200,
    ),
    "outliers/far burst": Row(
        outliers.far_burst, listed("ratio dithered", (0.8, False), (0.05, True), (8, False), scattered=BOTH),
        {"set aside": at_least(0.99)}, 500, 100,
    ),
    "outliers/far spikes": Row(
        outliers.far_spikes,
        listed("n share", (500, 0.03), (2000, 0.003), (8000, 0.01), noise=("exponential", "gamma", "laplace")),
        {
            "readings lost": at_least(-0.1), "beyond the prediction": at_most(0),
            "moved, in standard errors": at_most(0.05),
        },
        100, 60,
    ),
    "outliers/beside a rail": Row(
        outliers.beside_a_rail, each(ratio=(4, 0.3), dithered=(False, True)),
        {"tail set aside": at_most(0.01), "unmoved by the outlier": at_least(0.99)}, 400, 60,
    ),
    "outliers/pulse": Row(
        outliers.pulse_on_background, listed("background ratio", (0.5, 1), (0.5, 0.3), (0.5, 3), (0.8, 0.3), (0.8, 1)),
        {
            "MSE ×": at_most(1.05), "MSE over the pulse's own mean's": at_most(2), "cover": at_least(0.94),
            "share learnt, less the true": Claim(-0.01, 0.01),
        },
        600, 150,
    ),
    "outliers/pulse, broad and faint": Row(
        outliers.pulse_on_background, listed("background ratio", (0.8, 3)),
        {"a bin from the rival": at_most(0.003), "cover": at_least(0.94)}, 1500,
    ),
    "outliers/skewed pulse": Row(
        outliers.skewed_pulse, ALONE, {"MSE ×": at_most(1.6), "cover": at_least(0.9)}, 400, 60,
    ),
    "outliers/two populations": Row(
        outliers.populations, each(n=[200], ratio=[1], distance=(10, 30)), {"told of two": at_least(0.93)}, 2000, 200,
    ),
    "outliers/one population": Row(
        outliers.populations, each(n=[7], ratio=[10], distance=[0]), {"told of two": at_most(0.002)}, 10_000, 3000,
    ),
    "outliers/strong hum": Row(
        outliers.strong_hum, each(n=(1000, 125), noise=(2.5, 0.5)), {"outliers": at_most(0.003)}, 2000, 100,
    ),
    "outliers/exponential tail": Row(
        outliers.exponential_tail, each(n=(50, 400)), {"readings set aside": at_most(0.0055)}, 20_000, 6000,
    ),
    "outliers/exponential tail, short": Row(
        outliers.exponential_tail, each(n=[10]), {"readings set aside": at_most(0.0075)}, 40_000, 6000,
    ),
    "outliers/tight minority": Row(
        outliers.tight_minority, each(n=[40], place=(0, 10, 18)), {"most set aside": at_most(0.01)}, 2000, 400,
    ),
    "outliers/tight minority, long": Row(
        outliers.tight_minority, each(n=[400], place=(0, 10, 18)), {"most set aside": at_most(1e-4)}, 1000, 200,
    ),
    "outliers/lumps": Row(
        outliers.lumpy,
        each(lumps=outliers.LUMPS, noise=("gaussian", "uniform", "student", "exponential"), n=(500, 2000)),
        {
            "body set aside": at_most(0.02), "told of two": at_most(0.005), "far from the mean": at_most(0.005),
            "width over the mean's": at_most(1.05),
        },
        200, 100,
    ),
    "outliers/accelerometer": Row(
        outliers.accelerometer, each(n_axes=(2, 3), gravity=(25, 256)), {"body set aside": at_most(0.005)}, 150, 15,
    ),

    "photons/four": Row(
        photons.few_photons, listed("n share", (4, 0.1)),
        {"told σ: far": at_most(0.004), "σ pooled: far": at_most(0.004), "σ pooled: cover": at_least(0.95)},
        10_000, 1500,
    ),
    "photons/half background": Row(
        photons.few_photons, listed("n share", (8, 0.5), (15, 0.6), (60, 0.85)),
        {
            "told σ: far": at_most(0.045), "σ pooled: far": at_most(0.045), "told σ: cover": at_least(0.95),
            "σ pooled: cover": at_least(0.95),
        },
        2000, 800,
    ),
    "photons/a Poisson count": Row(
        photons.few_photons, listed("n share", (1.5, 0.1)),
        {"σ pooled: far": at_most(0.011), "told σ: cover": at_least(0.95), "σ pooled: cover": at_least(0.95)},
        20_000, 3000,
    ),
    "photons/against the best": Row(
        photons.against_the_best, listed("n share", (4, 0.1), (2, 0.1), (8, 0.5), step=(700, 1), sigma=PHOTON_SIGMAS),
        {"MSE ×": at_most(1.05), "cover": at_least(0.94)}, 2000, 600,
    ),
    "photons/bright pixels": Row(
        photons.bright_pixels, each(sigma=PHOTON_SIGMAS[::-1]),
        {"MSE over the bound": at_most(1.5), "cover": at_least(0.93)}, 400, 60,
    ),
    "photons/wild readings": Row(
        photons.oddities, each(n=[4], share=[0.1], oddity=("garbage", "error code", "overload", "no step")),
        {"far": at_most(0.006)}, 4000, 1000,
    ),
    "photons/strays and options": Row(
        photons.oddities, each(n=[8], share=[0.5], oddity=("three strays", "one stray", "limits", "uneven codes")),
        {"far": at_most(0.045)}, 2000, 500,
    ),
    "photons/short gate": Row(
        photons.short_gate, each(n_bins=(8, 24), sigma=(0.3, 0.6), n_light=(12, 100), told=(None, "sigma", "pooled")),
        {"MSE ×": at_most(1), "cover": at_least(0.92)}, 600, 200,
    ),
    "photons/no echo": Row(
        photons.no_echo, listed("n_bins n_echo n_light", (128, 20, 20), (128, 200, 200), (128, 8, 8), (16, 100, 50)),
        {"under half the gate": at_most(0.03), "cover of the others": at_least(0.94)}, 2000, 300,
    ),
    "photons/near wall": Row(photons.near_wall, ALONE, {"far": at_most(0.12)}, 2000, 300),
    "photons/range gates": Row(
        photons.range_gates,
        listed("n share off_centre", (8, 0.3, 200), (8, 0.5, 700), (60, 0.3, 200), sigma=PHOTON_SIGMAS),
        {"far, less the median's": at_most(0), "cover": at_least(0.94)}, 1000, 400,
    ),

    "dither/quiet": Row(
        dither.better_than_random, each(n=[25], ratio=[0.004]),
        {"stratified: gain": at_least(4.8), "loop: gain": at_least(430), "loop: cover": at_least(0.95)}, 4000, 400,
    ),
    "dither/quiet, long": Row(
        dither.better_than_random, each(n=[125], ratio=[0.004]),
        {"loop: gain": at_least(160), "told 3σ: gain": at_least(90), "told σ/3: cover": at_least(0.82)}, 2000,
    ),
    "dither/some noise": Row(
        dither.better_than_random, each(n=(5, 25, 125), ratio=[0.04]),
        {"loop: gain": at_least(7.5), "loop: cover": at_least(0.95), "told 3σ: gain": at_least(4.4)}, 1500, 500,
    ),
    "dither/never worse": Row(
        dither.better_than_random, each(n=(5, 25), ratio=(0.4, 0.1, 1)),
        {"stratified: gain": at_least(0.99), "loop: gain": at_least(0.99), "loop: cover": at_least(0.95)}, 2000, 500,
    ),
    "dither/faulty record": Row(
        dither.recorded,
        listed("span told", (2, "a gain a quarter too high")) + each(span=[1], told=list(dither.RECORDS)[1:4]),
        {"flagged": at_least(0.95), "cover": at_least(0.95)}, 1000, 200,
    ),
    "dither/sound record": Row(
        dither.sound_record,
        listed(
            "noise ratio n", ("laplace", 0.2, 200), ("gaussian", 0.02, 25), ("uniform", 2, 60),
            ("exponential", 0.2, 999),
            pattern=("random", "one ramp", "short ramps", "held", "gaussian"), span=(2, 0.4, 1, 2.4, 9),
        ),
        {"flagged": at_most(0.01)}, 200, 200,
    ),
    "dither/wide is no pile": Row(
        dither.sound_record, each(pattern=["random"], span=[3], noise=["gaussian"], ratio=[0.05], n=[2000]),
        {"said to pile up": at_most(0.01)}, 500, 40,
    ),
    "dither/another flaw": Row(
        dither.record_beside_a_flaw,
        each(pattern=("random", "short ramps", "held"), flaw=("wander", "error code", "missing", "rail")),
        {"flagged": at_most(0.01)}, 400, 100,
    ),
    "dither/learnt gain": Row(
        dither.learnt_gain, each(n=[200], noise=["gaussian"], ratio=[0.05], middle=[0]),
        {"cover": at_least(0.93), "MSE over that with the gain told": at_most(1.5), "gain's error": at_most(0.025)},
        300, 16,
    ),
    "dither/the manual's circuit": Row(
        dither.gain_recipe, each(recipe=list(dither.GAIN_RECIPES)[:2]), {"cover": at_least(0.95)}, 400, 16,
    ),
    "dither/learnt gain, lopsided": Row(
        dither.learnt_gain, each(n=[5000], noise=["exponential"], ratio=[0.15], middle=[127.5]),
        {"cover": at_least(0.9)}, 100,
    ),

    "loop/no sigma": Row(
        dither.loop_in_doubt, each(n=[25], ratio=(0.2, 0.004, 1, 50), told=[None]),
        {"cover": at_least(0.93), "flagged": at_most(0.01)}, 800, 150,
    ),
    "loop/no sigma, long": Row(
        dither.loop_in_doubt, each(n=[125], ratio=(0.04, 0.004), told=[None]),
        {"MSE over πσ²/(2K)": at_most(1.5), "cover": at_least(0.93), "flagged": at_most(0.01)}, 600,
    ),
    "loop/sigma too low": Row(
        dither.loop_in_doubt, each(n=[500], ratio=[0.01], told=[1 / 3]),
        {"MSE over πσ²/(2K)": at_most(2), "cover": at_least(0.9), "flagged": at_least(0.5)}, 400,
    ),
    "loop/sigma too high": Row(
        dither.loop_in_doubt, each(n=[500], ratio=[0.01], told=[3]),
        {"MSE over πσ²/(2K)": at_most(3), "cover": at_least(0.95)}, 300,
    ),
    "loop/coarse DAC": Row(
        dither.loop_with_a_coarse_dac, each(sigma=(0.5, 0, 40)), {"cover": at_least(0.94)}, 1000, 150,
    ),
    "loop/rail": Row(
        dither.loop_beside_a_rail,
        listed("ratio told", (0.05, True), (0.05, False), (0.3, False), rounding=("floor", "nearest")),
        {"cover": at_least(0.93), "flagged": at_most(0.02), "error over that away from it": Claim(0.95, 1.05)}, 200, 25,
    ),

    "flags/faults": Row(
        faults.faulty_converter,
        each(fault=[name for name in faults.FAULTS if name != "correlation"], model=faults.MODELS),
        {"its flag": at_least(0.99), "other flags": at_most(0.02), "honest error": at_least(0.99)}, 50, 50,
    ),
    "flags/correlation": Row(
        faults.faulty_converter, each(fault=["correlation"], model=("estimate", "regressor")),
        {"its flag": at_least(0.99), "other flags": at_most(0.02), "honest error": at_least(0.99)}, 200,
    ),
    "flags/correlation, half hidden": Row(
        faults.faulty_converter, each(fault=["correlation"], model=("loop", "smooth")),
        {"its flag": at_least(0.95), "other flags": at_most(0.07), "honest error": at_least(0.98)}, 150,
    ),
    "flags/sound": Row(
        faults.sound_converter, each(model=("estimate", "loop"), noise=(0.4, 0.04, 3), told=BOTH),
        {"flagged": at_most(0.015)}, 300, 300,
    ),
    "flags/sound, a value that may move": Row(
        faults.sound_converter, each(model=("regressor", "smooth"), noise=(3, 0.04, 0.4), told=BOTH),
        {"flagged": at_most(0.015)}, 100,
    ),
    "flags/stated rail": Row(faults.stated_rail, each(model=faults.MODELS), {"flagged": at_most(0.02)}, 100, 100),

    "flags/the paper's estimators, told the truth": Row(
        told.told_the_truth, each(n=(125, 3, 12, 1000), n_columns=(1, 40)),
        {
            "σ doubted": at_most(1e-3), "dither doubted": at_most(5e-3), "dither refused": at_most(1e-4),
            "step doubted": at_most(1e-3), "step of 1 taken": at_least(0.998),
        },
        600, 60,
    ),

    "line/quiet": Row(
        lines.line, each(dithered=[False], ratio=[0.04]),
        {
            "gain over least squares": at_least(9), "cover of the intercept": at_least(0.94),
            "cover of the slope": at_least(0.94), "cost of 1% outliers": at_most(1.2),
        },
        200, 12,
    ),
    "line/dithered": Row(
        lines.line, each(dithered=[True], ratio=(0.04, 0.02)),
        {
            "gain over least squares": at_least(3.8), "cover of the slope": at_least(0.94),
            "cost of 1% outliers": at_most(1.2),
        },
        150,
    ),
    "line/noisy": Row(
        lines.line, each(dithered=(False, True), ratio=[0.4]),
        {
            "gain over least squares": at_least(1), "cover of the slope": at_least(0.94),
            "cost of 1% outliers": at_most(1.2),
        },
        150,
    ),
    "line/wander or growing noise": Row(
        lines.flawed_noise, each(flaw=("wander", "growing"), feature=FEATURES, n=(600, 100)),
        {"cover": at_least(0.9), "width ×": at_most(1.4)}, 300, 25,
    ),
    "line/sound noise": Row(
        lines.flawed_noise, each(flaw=("none, sorted by target", "none"), feature=FEATURES, n=(100, 600)),
        {"widened by a tenth": at_most(0.02), "warned of drift": at_most(0.01)}, 300, 25,
    ),
    "line/quiet scatter": Row(lines.quiet_scatter, ALONE, {"six standard errors off": at_most(1e-3)}, 200, 8),

    "curve/quiet": Row(
        curves.smooth_curve,
        listed("dithered ratio", (False, 0.1), (False, 0.02), (True, 0.02), shape=curves.SHAPES),
        {
            "gain over the rolling mean": at_least(8.6), "gain over Savitzky–Golay": at_least(3.4),
            "cover": at_least(0.95),
        },
        30, 8,
    ),
    "curve/noisy": Row(
        curves.smooth_curve, each(dithered=[False], ratio=[0.4], shape=curves.SHAPES),
        {"gain over Savitzky–Golay": at_least(0.85), "cover": at_least(0.95)}, 30,
    ),
    "curve/rate": Row(
        curves.rate, each(shape=curves.SHAPES, ratio=(0.1, 0.02)),
        {"gain over Savitzky–Golay": at_least(2.7), "cover": at_least(0.95)}, 40, 6,
    ),
    "curve/rough": Row(
        curves.rounded_walk, ALONE, {"MSE over the best window's": at_most(0.75), "cover": at_least(0.95)}, 60, 6,
    ),
    "curve/disturbed": Row(
        curves.disturbed,
        listed(
            "shape dithered ratio", ("sine", False, 0.1), ("warm-up", True, 0.02),
            change=("abrupt", "ramp", "plunge", "outliers"),
        ),
        {"MSE × elsewhere": at_most(2), "MSE over the readings'": at_most(0.2)}, 20, 5,
    ),
    "curve/fast sine": Row(
        curves.fast_sine, listed("cycle amplitude ratio", (29, 20, 1), (29, 2, 0.1), (8.3, 2, 0.1)),
        {"MSE over the readings'": at_most(1), "cover": at_least(0.9)}, 30, 5,
    ),
    "curve/fast sine, finely read": Row(
        curves.fast_sine, listed("cycle amplitude ratio", (45, 1e7, 2e5), (30, 1e9, 3e7), (200, 1e6, 1e3)),
        {"MSE over the readings'": at_most(0.3), "cover": at_least(0.93)}, 30, 5,
    ),
    "curve/fast sine, taken for wander": Row(
        curves.fast_sine, listed("cycle amplitude ratio", (8.3, 20, 1)),
        {"MSE over the readings'": at_most(1), "cover": at_least(0.78)}, 40,
    ),
    "curve/fast sine, faint": Row(
        curves.fast_sine, each(cycle=(8.3, 11), amplitude=[1.7], ratio=[0.8]),
        {"MSE over the readings'": at_most(1)}, 40,
    ),
    "curve/fast walk": Row(
        curves.fast_walk, listed("stride ratio", (2, 1), (3, 0.3)),
        {"MSE over the readings'": at_most(1.1), "cover": at_least(0.88)}, 40, 6,
    ),
    "curve/one crossing": Row(curves.one_crossing, ALONE, {"cover": at_least(0.95)}, 60, 8),
    "curve/constant": Row(
        curves.constant, listed("ratio dithered", (1, False), (0.3, False), (0.05, True)),
        {"MSE over the constant's": at_most(5)}, 30, 15,
    ),
    "curve/noisier stretch": Row(
        curves.noisier_stretch, ALONE,
        {
            "cover where noisy": at_least(0.9), "cover where quiet": at_least(0.93), "width ×": at_least(2.5),
            "outliers": at_most(0.02),
        },
        100, 6,
    ),
    "curve/rest and rise": Row(
        curves.rest_and_rise, ALONE, {"rate's MSE over the best window's": at_most(1.3)}, 30, 5,
    ),
    "curve/falling walk": Row(
        curves.falling_walk, ALONE,
        {"rate's error": at_most(0.02), "rate's cover": at_least(0.93), "cover beyond the readings": at_least(0.95)},
        40, 5,
    ),
    "curve/pause": Row(curves.pause, each(length=(86_400, 1e12)), {"MSE ×": at_most(1.15)}, 20, 4),
    "curve/on change": Row(
        curves.logged_on_change, listed("ratio stride", (0.05, 0), (0.4, 0), (0, 0.08)),
        {"MSE ×": at_most(1.6), "cover": at_least(0.94), "noticed": at_least(0.99)}, 20, 4,
    ),
    "curve/on change, skipping levels": Row(
        curves.logged_on_change, listed("ratio stride", (0, 0.5)),
        {"cover": at_least(0.94), "noticed": at_least(0.99)}, 20,
    ),
    "curve/sampled": Row(
        curves.sampled, each(n=(12, 50)), {"said to be on change": at_most(0.005)}, 200, 8,
    ),
    "curve/noisy counter": Row(
        curves.noisy_counter, each(ratio=(1, 0.2, 10)), {"said to reset": at_most(0.005)}, 40, 4,
    ),
    "curve/reset in an uneven flow": Row(
        curves.reset_in_uneven_flow, ALONE, {"cover at the end": at_least(0.88)}, 300, 5,
    ),

    "real/coarse rangefinder": Row(
        real_logs.coarse_rangefinder, each(method=list(real_logs.COARSE_METHODS)[2:]),
        {"RMS error in mm": at_most(0.7)}, 20, 5,
    ),
    "real/neighbouring blocks": Row(
        real_logs.neighbouring_blocks,
        listed("log n", ("rangefinder", 1000), ("rangefinder", 10_000), ("Arduino", 1000)),
        {"agree": at_least(0.78)}, 1, 1,
    ),
    "real/noise": Row(
        real_logs.real_noise, each(log=("Arduino", "rangefinder"), ratio=(0.2, 0.3, 0.4)),
        {"cover": at_least(0.93)}, 500, 150,
    ),
    "real/photon timer": Row(
        real_logs.photon_timer, ALONE,
        {"RMS error over a parabola's": at_most(0.9), "on background: RMS error in mm": at_most(1.5)}, 10, 3,
    ),
    "real/rough": Row(
        real_logs.rough_log,
        listed("log step", ("battery", 1), ("battery", 5), ("battery", 10), ("room", 0.5), ("room", 1)),
        {"MSE over the best window's": at_most(0.85), "cover": at_least(0.92)}, 32, 6,
    ),
    "real/room on change": Row(real_logs.room_on_change, ALONE, {"cover": at_least(0.88)}, 1, 1),
    "real/solar meter": Row(
        real_logs.solar_meter, each(step=[1]),
        {
            "`smooth`": at_most(0.32), "`smooth`: cover": at_least(0.92), "`counter=True`": at_most(0.32),
            "`counter=True`: cover": at_least(0.92),
        },
        1, 1,
    ),

    "referee/steady": Row(drawn_at_random, each(kind=["steady"]), {"cases that fail": at_most(0.005)}, 100, 2),
    "referee/search": Row(drawn_at_random, each(kind=["search"]), {"cases that fail": at_most(0.04)}, 100),
}
# fmt: on
