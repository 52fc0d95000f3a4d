"""Models with latent structure: many levels, and hidden Markov chains. All on one core.

The peers are optional: ``hmmlearn`` from PyPI, and Debian's ``r-cran-bridgesampling``.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import functools
import itertools
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from support import hierarchies, markov

import pymc_mixml as mx

QUIET = {"progressbar": False, "cores": 1}
CASES = {
    **{f"normal_{n}": functools.partial(hierarchies.normal_hierarchy, n) for n in (50, 200, 1000)},
    **{case.__name__: case for case in hierarchies.MIXTURES},
}
# The density of `normal_hierarchy`, in the logarithms of its two scales.
BRIDGE_IN_R = """
a <- commandArgs(TRUE); y <- as.matrix(read.table(a[1])); x <- as.matrix(read.table(a[2]))
density <- function(p, data) {
  dnorm(p[1], 0, 5, TRUE) + sum(dnorm(p[2:3], 0, 1, TRUE)) +
    sum(dnorm(p[-(1:3)], p[1], exp(p[2]), TRUE)) + sum(dnorm(data, p[-(1:3)], exp(p[3]), TRUE))
}
bound <- setNames(rep(Inf, ncol(x)), colnames(x)); set.seed(1); library(bridgesampling)
took <- system.time(
  b <- bridge_sampler(x, density, data = y, lb = -bound, ub = bound, silent = TRUE))
cat(b$logml, took[["user.self"]])
"""


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


@functools.cache
def nuts_draws(name):
    """Two chains, of which each seed takes a different stretch."""
    options = {"random_seed": 0, "compute_convergence_checks": False, **QUIET}
    return pm.sample(5000, tune=1000, chains=2, model=CASES[name]()[0], **options)


def draws_for(name, seed, length=500):
    first = seed * length % 5000
    return nuts_draws(name).isel(draw=slice(first, first + length))


def calibration(arguments):
    rows = []
    for name in arguments.cases:
        model, truth = CASES[name]()
        truth = truth()
        for given, seed in itertools.product((False, True), range(arguments.seeds)):
            draws = [draws_for(name, seed)] if given else []
            options = {"random_seed": seed, "target_se": arguments.target_se, **QUIET}
            result, seconds = timed(mx.evidence, *draws, model=model, **options)
            error, se = (
                result["evidence"]["log_evidence"].item() - truth,
                result["evidence"]["se"].item(),
            )
            row = (
                name,
                given,
                abs(error) < 2 * se,
                bool(result["evidence"]["reliable"]),
                error,
                se,
                seconds,
            )
            print(*row, flush=True)
            rows.append(row)
    names = ["case", "given draws", "within two errors", "reliable", "error", "se", "seconds"]
    print(
        pd.DataFrame(rows, columns=names).groupby(names[:2], sort=False).mean().round(3).to_string()
    )


def by_bridgesampling(model, posterior):
    flat = {name: np.concatenate(x.values) for name, x in posterior.items()}
    draws = np.column_stack(
        [flat["mean"], np.log(flat["tau"]), np.log(flat["sigma"]), flat["level"]]
    )
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/y", model.rvs_to_values[model["y"]].data)
        np.savetxt(f"{folder}/draws", draws)
        Path(folder, "bridge.R").write_text(BRIDGE_IN_R)
        command = ["Rscript", *(f"{folder}/{name}" for name in ("bridge.R", "y", "draws"))]
        printed = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        return map(float, printed.replace("NA", "nan").split())


def race(arguments):
    """Efficiency is 1 / (mean squared error x seconds)."""
    for name in (name for name in arguments.cases if name.startswith("normal")):
        model, truth = CASES[name]()
        truth, rows = truth(), []
        for seed in range(arguments.seeds):
            draws = draws_for(name, seed, 1250)
            options = {"method": "bridge", "cross_check": False, "random_seed": seed, **QUIET}
            result, seconds = timed(mx.evidence, draws, model=model, **options)
            value, taken = by_bridgesampling(model, draws["posterior"])
            ours = result["evidence"]["log_evidence"].item()
            rows.append([(ours - truth) ** 2, seconds, (value - truth) ** 2, taken])
        ours, seconds, theirs, taken = np.mean(rows, axis=0)
        print(
            f"{name}: ours {ours**0.5:.3f} in {seconds:.1f} s, theirs {theirs**0.5:.3f} in "
            f"{taken:.1f} s; {theirs * taken / (ours * seconds):.1f} times their efficiency",
            flush=True,
        )


def least_effective(idata):
    """Of the sorted means, and of the chances of staying in their order."""
    mu, move = (idata["posterior"][name].values for name in ("mu", "move"))
    staying = np.take_along_axis(np.diagonal(move, 0, 2, 3), mu.argsort(axis=2), 2)
    return min(float(az.ess(x)) for x in np.dstack([np.sort(mu), staying]).transpose(2, 0, 1))


def speed(arguments):
    y = markov.series(300, stay=0.9)
    for spelling in ("potential", "scan"):
        mx.sample(10, model=markov.model_of(spelling, y[:9]), **QUIET)
        mx.evidence(model=markov.model_of(spelling, y[:9]), **QUIET)
        _, seconds = timed(mx.evidence, model=markov.model_of(spelling, y), random_seed=0, **QUIET)
        idata, taken = timed(mx.sample, model=markov.model_of(spelling, y), random_seed=0, **QUIET)
        print(
            f"{spelling}: evidence in {seconds:.1f} s; "
            f"{least_effective(idata) / taken:.0f} draws a second"
        )
    options = {"random_seed": 0, "compute_convergence_checks": False, **QUIET}
    pm.sample(5, tune=5, chains=1, model=markov.model_of("scan", y), **options)
    idata, taken = timed(pm.sample, chains=4, model=markov.model_of("scan", y), **options)
    print(f"NUTS on the scan: {least_effective(idata) / taken:.0f} draws a second")


def by_bic(y, ks):
    from hmmlearn.hmm import GaussianHMM

    def bic(k):
        fits = [GaussianHMM(k, n_iter=300, random_state=i).fit(y[:, None]) for i in range(5)]
        return min(fit.bic(y[:, None]) for fit in fits if np.allclose(fit.transmat_.sum(axis=1), 1))

    return min(ks, key=bic)


def states(arguments):
    """Series of 200 normal values, whose neighbouring states lie 1.5 to 3 errors apart."""
    rows, ks = [], range(1, 6)
    for seed, k, gap in itertools.product(range(arguments.seeds), range(1, 5), (1.5, 2.0, 3.0)):
        own = np.random.default_rng([arguments.first + seed, k, int(10 * gap)])
        y = markov.series(200, k, own, gap, 0.9) if k > 1 else own.normal(size=200)
        options = {"budget": arguments.budget, "random_seed": seed, **QUIET}
        result, seconds = timed(mx.select, y, ks, markov=True, **options)
        rows.append(
            (k, gap, int(result["evidence"]["probability"].idxmax()), by_bic(y, ks), seconds)
        )
        print(*rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["k", "gap", "ours", "BIC", "seconds"])
    print(
        table[["ours", "BIC"]].eq(table["k"], axis=0).groupby(table["k"]).sum(),
        table["seconds"].mean(),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calibration, race, speed, states)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=100, help="the first seed of the series")
    parser.add_argument("--target-se", type=float, default=0.02)
    parser.add_argument("--budget", type=float, default=20)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    given = parser.parse_args()
    parts[given.part](given)
