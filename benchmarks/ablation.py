"""Switch off one optional part at a time, and run the benchmark that it serves.

    python benchmarks/ablation.py runs.jsonl [SUITE ...] [--wild FOLDER]

Each case runs with every part on and then with each one off, back to back, so that the machine's
load cancels from the ratios. Runs are appended to a file, so the benchmark can be resumed.
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.append(os.path.join(os.path.dirname(__file__), "..", "tests"))

import argparse
import contextlib
import dataclasses
import functools
import itertools
import json
import logging
import pkgutil
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import planted
import pymc as pm
import wild
from calibration import estimate
from cases import GALAXY, TRUTH, builders
from numba.core import event
from sklearn.datasets import load_iris, load_wine
from speed import overlapping, python
from support import decoys

import pymc_mixml as mx
from pymc_mixml._conjugate.partitions import split_merge
from pymc_mixml._conjugate.search.modes import find_modes
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.conjugate.particle_filter import Filter
from pymc_mixml._evidence.density.tempering import Tempering, run_pilot
from pymc_mixml._evidence.estimator import refine
from pymc_mixml._mcmc.modes.restarts import Scans
from pymc_mixml._pymc.density.target import Population
from pymc_mixml._pymc.graph.replay.values import Program
from pymc_mixml.families._build import problem_from
from pymc_mixml.families._readers import read_whole_model

QUIET = {"cores": 1, "progressbar": False}


class Outcome(NamedTuple):
    # Reliable, and in agreement with the known answer if there is one.
    right: bool
    # Reliable, but not in agreement.
    wrong: bool = False
    # How many times its work the run would need to reach the precision that it aimed at.
    shortfall: float = 1.0
    # Where the answer is not known, a value over a nat below the best of any run is not right.
    height: float = 0.0
    # Seconds on the clock, where other processes do the work.
    clock: float = 0.0


def judged(value, se, reliable, truth, truth_se=0.01, target=0.02):
    is_off = abs(value - truth) > max(0.1, 5 * np.hypot(se, truth_se))
    return Outcome(reliable and not is_off, reliable and is_off, max(1.0, (se / target) ** 2))


def known_evidence(case, k, method, seed, **options):
    model = builders()[case](k)
    return judged(*estimate(model, method, seed, **options), *TRUTH[case][k])


def galaxy_cases(arguments):
    """By efficiency, so that an error under the target counts too."""

    def run(k, seed):
        value, se, reliable = estimate(builders()["galaxy_conjugate"](k), "auto", seed)
        outcome = judged(value, se, reliable, *TRUTH["galaxy_conjugate"][k])
        return outcome._replace(shortfall=(se / 0.02) ** 2)

    for k in (2, 3, 5, 7):
        yield f"K={k}", functools.partial(run, k)


def rival_cases(arguments):
    """Five equal groups in four classes, where each of the ten pairs is joined with p = 0.1."""
    frame = pd.DataFrame(np.eye(5, dtype=int).repeat(5, axis=1).repeat(20, axis=0))

    def run(by_select, seed):
        with mx.mixture_model(frame, 4):
            options = {"random_seed": seed, **QUIET}
            drawn = mx.select(frame, range(1, 5), **options) if by_select else mx.sample(**options)
            found = mx.membership(drawn, coclustering=True, draws=1000, **QUIET)
        shares = found["coclustering"].values[::20, ::20][np.triu_indices(5, 1)]
        is_off, reliable = np.abs(shares - 0.1).max() > 0.05, bool(found.attrs["reliable"])
        return Outcome(reliable and not is_off, reliable and is_off)

    yield "select", functools.partial(run, True)
    yield "sample", functools.partial(run, False)


def overlap_cases(arguments):
    """Two groups that a sample of the rows hardly tells apart."""

    def run(y, seed):
        _, se, reliable = estimate(mx.mixture_model(y, 2), "auto", seed, budget=5, target_se=0.05)
        return Outcome(reliable, shortfall=max(1.0, (se / 0.05) ** 2))

    for n, gap in ((30_000, 1.5), (100_000, 1.3)):
        rng = np.random.default_rng(0)
        yield str(n), functools.partial(run, rng.normal(size=n) + gap * (rng.random(n) < 0.35))


def repeated_cases(arguments):
    y = np.random.default_rng(0).poisson(np.repeat([1.0, 5.0], 25_000))
    yield "50000 counts", functools.partial(default_select, y, range(1, 4))


def count_cases(arguments):
    for number in range(1, 7):
        yield f"tumour{number}", functools.partial(known_evidence, f"tumour{number}", 2, "auto")


def search_cases(arguments):
    """The search alone, with what `budget=2` allows it, against the planted groups' floor."""

    def run(table, seed):
        mixture = problem_from(table.y, table.family, 1.0).mixture(table.k)
        modes = find_modes(mixture, 0.4, np.random.default_rng(seed))
        return Outcome(modes.floor > planted.floor(table) - 0.5)

    for number in range(3000, 3080):
        table = planted.planted(planted.CYCLE[number % len(planted.CYCLE)], number)
        yield str(number), functools.partial(run, table)


def real_tables(arguments):
    tables = {"galaxy": GALAXY, "faithful": mx.datasets.faithful(), "iris": load_iris().data}
    tables |= {"diabetes": mx.datasets.diabetes().drop(columns="group"), "wine": load_wine().data}
    return tables


def codes(items, seed):
    chance = np.repeat([0.12, 0.88], 80)[:, None]
    return 1 + (np.random.default_rng(seed).random((160, items)) < chance)


def searched(y, family, k, seconds, seed):
    """The search alone, where the best mode is not known."""
    mixture = problem_from(y, family, 1.0).mixture(k)
    return Outcome(True, height=find_modes(mixture, seconds, np.random.default_rng(seed)).floor)


def many_group_cases(arguments):
    rng = np.random.default_rng(0)
    for k, d in itertools.product((10, 25), (1, 3)):
        y = rng.normal(size=(60 * k, d)) + rng.uniform(0, 12 * k ** (1 / d), (k, d)).repeat(60, 0)
        for seconds in (0.05, 0.4):
            family = "normal" if d == 1 else "mvnormal"
            yield f"{k}:{d}:{seconds}", functools.partial(searched, y, family, k, seconds)


def optimum_cases(arguments):
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=(200, 3)), rng.normal(size=(3, 3))[np.arange(200) % 3]
    lines = (x * slopes).sum(axis=1) + rng.normal(0, 0.2, 200)
    problems = {name: (y, "mvnormal") for name, y in real_tables(arguments).items()}
    problems["galaxy"] = GALAXY, "normal"
    problems |= {"codes": (codes(6, 0), "mvnormal"), "lines": (lines, mx.families.Regression(x))}
    for name, (y, family) in problems.items():
        for k in (3, 5, 8):
            yield f"{name}:{k}", functools.partial(searched, y, family, k, 0.4)


def multimodal(y, k, seed):
    options = {"budget": 2, "target_se": 0.1}
    value, _, reliable = estimate(
        mx.mixture_model(y, k, family="mvnormal"), "auto", seed, **options
    )
    return Outcome(reliable, height=value)


def code_cases(arguments):
    """Normal components on yes and no, which have very many modes."""
    for items, k in itertools.product((5, 6), (3, 4)):
        yield f"{items}:{k}", functools.partial(multimodal, codes(items, 0), k)


def wide_cases(arguments):
    for k in (3, 4, 5, 6):
        for name in ("wine", "iris"):
            yield f"{name}:{k}", functools.partial(multimodal, real_tables(arguments)[name], k)


def planted_evidence(table, ks, seed):
    options = {"family": table.family, "budget": 2, "target_se": 0.05, **QUIET}
    row = mx.select(table.y, ks, random_seed=seed, **options)["evidence"].sel(k=table.k)
    is_found = row["log_evidence"] - planted.floor(table) > -min(4 * row["se"] + 0.01, 0.5)
    return Outcome(bool(row["reliable"] and is_found), bool(row["reliable"] and not is_found))


def large_k_cases(arguments):
    tables = {number: planted.planted("many", number) for number in range(3200, 3210)}
    for number, table in tables.items():
        if table.k > 12:
            yield str(number), functools.partial(planted_evidence, table, table.k)


def wide_item_cases(arguments):
    """Overlapping classes with some hundreds of parameters."""

    def run(k, seed):
        rng = np.random.default_rng(k)
        chances = rng.dirichlet(np.full(4, 2.0), (k, 16))[rng.integers(k, size=2000)]
        answers = (rng.random((2000, 16, 1)) > chances.cumsum(axis=2)).sum(axis=2)
        options = {"family": "latent_class", "target_se": 0.2, "random_seed": seed, **QUIET}
        group = mx.select(answers, k, **options)["evidence"]
        return Outcome(bool(group["reliable"]), False, max(1.0, (group["se"].item() / 0.2) ** 2))

    for k in (5, 6):
        yield str(k), functools.partial(run, k)


def default_select(y, ks, seed):
    group = mx.select(y, ks, random_seed=seed, **QUIET)["evidence"]
    is_reliable = group["reliable"][group["probability"] > 0.05].all()
    shortfall = max(1.0, float(group["probability_se"].max() / 0.01) ** 2)
    return Outcome(bool(is_reliable), False, shortfall)


def table_cases(arguments):
    for name, y in real_tables(arguments).items():
        yield name, functools.partial(default_select, y, range(1, 8))


def item_cases(arguments):
    """Latent classes that the answers barely identify."""
    for items in (6, 8):
        rng = np.random.default_rng(items)
        chances = rng.beta(0.5, 0.5, (3, items))[rng.integers(3, size=2000)]
        answers = pd.DataFrame(rng.random(chances.shape) < chances)
        yield str(items), functools.partial(default_select, answers, range(1, 6))


def row_cases(arguments):
    for n, d in ((10_000, 1), (10_000, 2)):
        yield f"{n}x{d}", functools.partial(default_select, overlapping(n, d), range(1, 6))


def scale_cases(arguments):
    """Right only if every K is reliable."""

    def run(y, seed):
        group = mx.select(y, range(1, 7), random_seed=seed, **QUIET)["evidence"]
        return Outcome(bool(group["reliable"].all()))

    for n, d in ((100_000, 10), (300_000, 1)):
        yield f"{n}x{d}", functools.partial(run, overlapping(n, d))


def general_models(arguments):
    """Those of wild.py that the closed-form kernels do not cover, but for the largest."""
    for name, (build, truth) in wild.cases(arguments.wild).items():
        with contextlib.suppress(ImportError):
            if name not in wild.LARGE and read_whole_model(build()) is None:
                yield name, build, truth


def density_cases(arguments):
    def run(build, truth, seed):
        return judged(*estimate(build(), "auto", seed, budget=20), truth)

    for name, build, truth in general_models(arguments):
        if np.isfinite(value := truth(build())):
            yield name, functools.partial(run, build, value)


def ridge_cases(arguments):
    def run(build, truth, seed):
        return judged(*estimate(build(), "bridge", seed, budget=8, cross_check=False), truth)

    for name, build, truth in general_models(arguments):
        if name == "trend":
            yield name, functools.partial(run, build, truth(build()))


def decoy_cases(shapes, arguments):
    def run(shape, seed):
        model, truth = decoys.SHAPES[shape](np.random.default_rng(seed))
        return judged(*estimate(model, "auto", seed, budget=20), truth())

    for shape in shapes:
        yield shape, functools.partial(run, shape)


def shell_cases(arguments):
    def run(seed):
        model, truth = decoys.shell(24)
        return judged(*estimate(model, "auto", seed, budget=20), truth())

    yield "shell", run


def tempering_cases(arguments):
    for case, k in (("galaxy_halfnormal", 3), ("galaxy_standardised", 3), ("galaxy_conjugate", 3)):
        options = {"budget": 10, "cross_check": False}
        yield f"{case}:{k}", functools.partial(known_evidence, case, k, "tempering", **options)


def large_model_cases(arguments):
    yield (
        "galaxy:15",
        functools.partial(known_evidence, "galaxy_conjugate", 15, "general", budget=20),
    )


def sampled(build, seed):
    """Its shortfall is against 1,000 effective draws, of any parameter or the occupied number."""
    model = build()
    idata = mx.sample(model=model, random_seed=seed, **QUIET)
    effective, occupied = wild.least_effective(model, idata), idata["sample_stats"]["occupied"]
    if occupied.std():
        effective = min(effective, float(az.ess(occupied.values, method="mean")))
    return Outcome(True, shortfall=1000 / effective)


def vague_cases(arguments):
    """Two outliers, and a prior on the means that is far wider than the data."""

    def build(spread):
        y = np.r_[np.random.default_rng(0).normal(size=60), 5.0, -4.5]
        with pm.Model() as model:
            mu, variance = pm.Normal("mu", 0, spread, shape=4), pm.InverseGamma("v", 3, 2, shape=4)
            pm.NormalMixture("y", pm.Dirichlet("w", np.ones(4)), mu, variance**0.5, observed=y)
        return model

    for spread in (100, 1000):
        yield str(spread), functools.partial(sampled, functools.partial(build, spread))


def regression_cases(arguments):
    """Two Student regressions on correlated covariates."""

    def build(size, n):
        rng = np.random.default_rng(0)
        x = 0.3 * rng.normal(size=(n, size)) + rng.normal(size=(n, 1))
        y = np.sum(x * rng.normal(size=(2, size))[np.arange(n) % 2], 1) + rng.standard_t(3, n) / 2
        with pm.Model() as model:
            mu, sigma = x @ pm.Normal("b", 0, 2, shape=(size, 2)), pm.LogNormal("s", shape=2)
            parts = pm.StudentT.dist(3, mu=mu, sigma=sigma)
            pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=y)
        return model

    for size, n in ((8, 100), (20, 300)):
        yield str(size), functools.partial(sampled, functools.partial(build, size, n))


def first_call_cases(arguments):
    """Seconds on the clock, on two cores, with nothing compiled."""

    def run(seed):
        with tempfile.TemporaryDirectory() as cache:
            code = os.environ.get("PRELUDE", "") + "from pymc_mixml.__main__ import main; main()"
            return Outcome(True, clock=python(code, NUMBA_CACHE_DIR=cache)[1])

    yield "galaxy", run


def slice_cases(arguments):
    """The models on which a sweep alone mixes slowly."""
    for name, build, _ in general_models(arguments):
        if name in ("bap_spread", "bcm_exam_individual", "betas"):
            yield name, functools.partial(sampled, build)


def replaced(name, make):
    """A patch of something private, by a function of what it replaces."""
    owner, _, attribute = f"pymc_mixml.{name}".rpartition(".")
    owner = pkgutil.resolve_name(owner)
    return mock.patch.object(owner, attribute, make(getattr(owner, attribute)))


def returning(name, value):
    return replaced(name, lambda original: lambda *arguments, **keywords: value)


def without_move(move):
    def moves(original):
        return lambda self: (every := original(self))[every != move]

    return replaced("_conjugate.partitions.chains.CollapsedGibbs._moves", moves)


def without_step(name):
    """The other joint move of the slice sampler then stands in."""

    def pilot(original):
        def run(self, starts):
            original(self, starts)
            steps = {"independence_steps": True, "elliptical_steps": True} | {name: False}
            if getattr(self.transition, name):
                self.transition = dataclasses.replace(self.transition, **steps)

        return run

    return replaced("_mcmc.slice_gibbs.tuning.Tuned._choose_moves", pilot)


def filter_alone(mixture, settings, *rest):
    return refine(Filter(mixture, settings, Budget(settings.budget)).start(), settings.target_se)


def tempering_as_check(task, *rest):
    tempering = Tempering(task, run_pilot(task), [], 0.3 * task.budget.left).start()
    refine(tempering, 0.1)
    tempering.population = Population.joined(tempering.populations())
    return tempering


def no_small_groups(mixture, labels, *rest):
    groups = np.eye(labels.max() + 2)[labels].T @ mixture.components.features.T
    return groups[None, None]


SEARCH, CHAINS = "_conjugate.search.split_merge_em", "_evidence.density.chains"
AUTO, DENSITY = "_evidence.policies.conjugate_auto", "_evidence.policies.density_auto"
# For each part, a function that gives the context in which it is off.
SWITCHES = {
    "exact sum": lambda: returning(f"{AUTO}.is_quick_to_sum", False),
    "particle filter": lambda: returning(f"{AUTO}._can_filter", False),
    "reconciling": lambda: returning(f"{AUTO}._reconcile", None),
    "annealed bridge": lambda: replaced(f"{AUTO}._FAILING_ESS", lambda _: 0),
    "anchored bridge": lambda: replaced(f"{AUTO}._for_large_k", lambda _: filter_alone),
    "scaled proposal": lambda: returning("_evidence.conjugate.scaled.sample_size", None),
    "chains on partitions": lambda: returning("_evidence.policies.all_k.is_worthwhile", False),
    "sequential splits": lambda: without_move(split_merge.SEQUENTIAL),
    "informed splits": lambda: without_move(split_merge.INFORMED),
    "moment-matching splits": lambda: without_move(split_merge.MOMENT_SPLIT),
    "outlier sweeps": lambda: without_move(split_merge.OUTLIERS),
    "jumps": lambda: replaced("_conjugate.draws.weighing._MOST_ROUNDS", lambda _: 0),
    "births": lambda: replaced(
        "_conjugate.mixture.Mixture.log_marginals_alone", lambda _: np.empty((0, 0))
    ),
    "grouped rows": lambda: replaced("_conjugate.mixture._GROUPING_GAIN", lambda _: 10**9),
    "projection pursuit": lambda: returning("_conjugate.search.projections.pursue", None),
    "non-linear splits": lambda: replaced(
        "_conjugate.search.regrouping._halvings", lambda split: lambda *given: split(*given)[:0]
    ),
    "small groups": lambda: replaced(
        "_conjugate.search.regrouping.births", lambda _: no_small_groups
    ),
    "merges": lambda: returning(f"{SEARCH}.ModeSearch._expand_down", None),
    "single-row moves": lambda: replaced(
        f"{SEARCH}.ModeSearch._with_rows_moved", lambda _: lambda self, t, x: x.take(slice(0))
    ),
    "random starts": lambda: replaced(
        f"{SEARCH}.dispersed_groups", lambda _: lambda x, *rest: np.empty((0, x.k, x.n_statistics))
    ),
    "annealed Gibbs": lambda: returning(f"{SEARCH}.ModeSearch._anneal", None),
    "importance sampling first": lambda: returning(f"{DENSITY}._if_easy", (None, [])),
    "annealing": lambda: replaced(f"{DENSITY}._annealed", lambda _: tempering_as_check),
    "data tempering": lambda: returning(f"{DENSITY}.find_path", None),
    "search by optimisation": lambda: replaced(
        "_evidence.policies.pilot_runs.Search",
        lambda search: lambda target, samples, seconds, *rest: search(target, samples, 0.0, *rest),
    ),
    "scans": lambda: returning("_mcmc.modes.search.scan", Scans([])),
    "tight groups": lambda: returning("_conjugate.search.modes.with_tight_groups", {}),
    "trajectories": lambda: returning(
        "_evidence.density.chains.Chains._spread_by_trajectories", None
    ),
    "refitting downwards": lambda: returning("_evidence.density.tempering.Tempering._refit", None),
    "one-term proposal": lambda: replaced(
        "_evidence.density.chains.sweep", lambda sweep: lambda *arguments: sweep(*arguments[:5])
    ),
    "ridges": lambda: replaced(
        "_mcmc.proposals.fitting._with_ridges", lambda _: lambda factor, scores: factor
    ),
    "short runs": lambda: replaced(
        "_conjugate.gibbs.pilot.short_runs",
        lambda runs: (
            lambda mixture, count, draws, sweeps, *rest: runs(mixture, count, draws, 1, *rest)
        ),
    ),
    "twins": lambda: mock.patch.dict(os.environ, PYMC_MIXML_JIT_WITHOUT="twins"),
    "second process": lambda: mock.patch.dict(
        os.environ,
        PRELUDE="import pymc_mixml._evidence.ahead as a; a._start_helper = lambda: None; ",
    ),
    "fused graphs": lambda: replaced(
        "_pymc.density.target.fused_if_possible",
        lambda _: lambda point, parts, trial: Program([point], parts),
    ),
    "independence steps": lambda: without_step("independence_steps"),
    "elliptical slice steps": lambda: without_step("elliptical_steps"),
}
# For each benchmark: its cases, the seeds for each, and the parts that it is run without.
SUITES = {
    "counts": (count_cases, 6, ["exact sum"]),
    "galaxy": (galaxy_cases, 4, ["particle filter"]),
    "wide": (wide_cases, 6, ["particle filter", "reconciling"]),
    "overlap": (overlap_cases, 2, ["short runs"]),
    "wide-items": (wide_item_cases, 2, ["annealed bridge"]),
    "large-k": (large_k_cases, 1, ["anchored bridge"]),
    "scale": (scale_cases, 1, ["scaled proposal", "outlier sweeps"]),
    "tables": (table_cases, 1, ["chains on partitions", "informed splits"]),
    "items": (item_cases, 2, ["sequential splits"]),
    "rows": (row_cases, 6, ["moment-matching splits"]),
    "repeats": (repeated_cases, 1, ["grouped rows"]),
    "vague": (vague_cases, 16, ["births"]),
    "rivals": (rival_cases, 4, ["jumps"]),
    "planted": (search_cases, 1, ["projection pursuit"]),
    "optima": (
        optimum_cases,
        8,
        ["non-linear splits", "small groups", "merges", "single-row moves"],
    ),
    "many": (many_group_cases, 12, ["random starts"]),
    "codes": (code_cases, 2, ["annealed Gibbs"]),
    "density": (
        density_cases,
        1,
        ["importance sampling first", "annealing", "search by optimisation", "fused graphs"],
    ),
    "ridge": (ridge_cases, 4, ["ridges", "one-term proposal"]),
    "decoys": (functools.partial(decoy_cases, ["episode", "spike", "clump"]), 2, ["scans"]),
    "tight": (functools.partial(decoy_cases, ["tight_group"]), 2, ["tight groups"]),
    "shell": (shell_cases, 2, ["trajectories"]),
    "tempering": (tempering_cases, 2, ["refitting downwards"]),
    "large-model": (large_model_cases, 1, ["data tempering"]),
    "slice": (slice_cases, 1, ["independence steps"]),
    "regressions": (regression_cases, 2, ["elliptical slice steps"]),
    "first-call": (first_call_cases, 3, ["twins", "second process"]),
}
COLUMNS = ["suite", "part", "case", "seed", "seconds", *Outcome._fields]


def read(path):
    lines = path.read_text().splitlines() if path.exists() else []
    return pd.DataFrame(map(json.loads, lines), columns=COLUMNS)


def run_suite(suite, arguments):
    done = set(read(arguments.file)[COLUMNS[:4]].itertuples(index=False))
    cases, seeds, parts = SUITES[suite]
    # A case's first run is a little slower, so the order is random.
    rng = np.random.default_rng(0)
    for case, run in cases(arguments):
        for seed in range(seeds):
            for part in rng.permutation(["", *parts]).tolist():
                if (suite, part, case, seed) in done:
                    continue
                with SWITCHES[part]() if part else contextlib.nullcontext():
                    outcome, seconds = timed(run, seed)
                row = [suite, part, case, seed, outcome.clock or seconds, *map(float, outcome)]
                with arguments.file.open("a") as file:
                    print(json.dumps(row), file=file)


def timed(run, seed):
    """With its CPU seconds. A run that had to compile is made again."""
    compiling, start = event.TimingListener(), time.process_time()
    with event.install_listener("numba:compile", compiling):
        outcome = run(seed)
    seconds = time.process_time() - start
    return timed(run, seed) if compiling.done else (outcome, seconds)


def report(runs):
    is_high = runs["height"] > runs.groupby(["suite", "case"])["height"].transform("max") - 1
    runs = runs.assign(right=runs["right"] * is_high)
    runs = runs.assign(cost=runs["seconds"] * runs["shortfall"].clip(upper=100))
    print("| part | benchmark | runs | time | at equal error | worst case | right | wrong |")
    print("| --- " * 8 + "|")
    for (suite, part), off in runs[runs["part"] != ""].groupby(["suite", "part"], sort=False):
        on = runs[(runs["suite"] == suite) & (runs["part"] == "")]
        both = off.merge(on, on=["case", "seed"], suffixes=("", "_on"))
        by_case = both.groupby("case")[["cost", "cost_on"]].sum()
        ratios = by_case["cost"] / by_case["cost_on"]
        counts = [f"{both[f'{x}_on'].sum():.0f} → {both[x].sum():.0f}" for x in ("right", "wrong")]
        print(
            f"| {part} | {suite} | {len(both)} "
            f"| {both['seconds'].sum() / both['seconds_on'].sum():.2f} "
            f"| {np.exp(np.log(ratios).mean()):.2f} | {ratios.max():.1f} | {' | '.join(counts)} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", type=Path, help="where the runs are kept")
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=f"any of {list(SUITES)}")
    parser.add_argument("--wild", type=Path, help="the folder of models that wild.py takes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for suite in arguments.suites:
        run_suite(suite, arguments)
    report(read(arguments.file))
