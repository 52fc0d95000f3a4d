"""Speed beside peers, as ratios from one run. Use an idle machine; peers not installed are skipped.

Everything runs on one core unless a line says otherwise, after a first call that compiles.
"""

import argparse
import importlib.util
import itertools
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import arviz as az
import numpy as np
import pandas as pd
import peers
import pymc as pm
from cases import GALAXY, TRUTH, builders

import pymc_mixml as mx
from pymc_mixml._conjugate.gibbs.chains import dispersed_starts, start_chains
from pymc_mixml.families._readers import parse_whole_model

ONE_CORE = {"cores": 1, "progressbar": False}
galaxy = builders()["galaxy_conjugate"]


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def our_evidence(k, seed, **options):
    result, seconds = timed(mx.evidence, model=galaxy(k), random_seed=seed, **ONE_CORE, **options)
    return result["evidence"]["log_evidence"].item(), seconds


def evidence(arguments):
    """Efficiency is 1 / (mean squared error x seconds); every call gets a fresh model."""
    for k in arguments.k:
        runners = {
            "mx.evidence": lambda seed, k=k: our_evidence(k, seed),
            "sample_smc": lambda seed, k=k: peers.pymc_smc(galaxy(k), seed),
            "sample_smc, MH": lambda seed, k=k: peers.pymc_smc(galaxy(k), seed, kernel=pm.smc.MH),
        }
        for runner in runners.values():
            runner(99)
        runs = {name: list(map(runner, range(arguments.seeds))) for name, runner in runners.items()}
        if importlib.util.find_spec("dynesty") and arguments.dynesty_seeds:
            runs["dynesty"] = [peers.nested_sampling(k, s) for s in range(arguments.dynesty_seeds)]
        efficiency = {}
        for name, pairs in runs.items():
            values, seconds = np.transpose(pairs)
            squared = np.mean((values - TRUTH["galaxy_conjugate"][k][0]) ** 2)
            efficiency[name] = 1 / (squared * seconds.mean())
            print(f"K={k} {name}: RMSE {squared**0.5:.3f} in {seconds.mean():.2f} s")
        ours = efficiency.pop("mx.evidence")
        print(f"K={k}: {ours / max(efficiency.values()):,.0f} times the best peer's efficiency")


def select(arguments):
    ks = range(1, 9)
    for k in ks:
        peers.pymc_smc(galaxy(k), 0, draws=50)
    theirs = sum(peers.pymc_smc(galaxy(k), 1)[1] for k in ks)
    for name, source in (("data", GALAXY), ("the same models", galaxy)):
        ours = [timed(mx.select, source, ks, random_seed=seed, **ONE_CORE)[1] for seed in range(4)]
        print(
            f"select on {name}: {np.mean(ours[1:]):.1f} s; eight sample_smc chains: {theirs:.1f} s"
        )


def imis(arguments):
    """The settings of Steele, Raftery and Emond's Tables 3 and 4."""
    chain = [peers.pymc_smc(galaxy(3), seed)[1] for seed in range(4)][1:]
    for number in range(1, 7):
        name, options = f"tumour{number}", {"method": "imis", "components": 11, **ONE_CORE}
        found = mx.evidence(model=builders()[name](2), random_seed=0, **options)["evidence"]
        print(f"{name}: error {found['log_evidence'].item() - TRUTH[name][2][0]:+.3f}")
    for k in range(2, 8):
        values, seconds = np.transpose([our_evidence(k, seed, method="imis") for seed in range(10)])
        print(
            f"K={k}: mean error {values.mean() - TRUTH['galaxy_conjugate'][k][0]:+.3f}, sd "
            f"{values.std(ddof=1):.3f}, {seconds.mean():.1f} s = "
            f"{seconds.mean() / np.mean(chain):.1f} sample_smc chains at K=3"
        )


def least_ess(means):
    return min(float(az.ess(mean)) for mean in np.moveaxis(np.sort(means, axis=-1), -1, 0))


def sampling(arguments):
    """Least effective size of the sorted means per second of the whole call, at K=3.

    Runs this short are noisy, so all but NUTS get the median of five seeds.
    """
    plain = {"chains": 4, "compute_convergence_checks": False, **ONE_CORE}
    samplers = {
        "mx.sample": lambda draws, seed: mx.sample(draws, random_seed=seed, **ONE_CORE),
        "MixtureGibbs": lambda draws, seed: pm.sample(
            draws, step=mx.MixtureGibbs(), random_seed=seed, **plain
        ),
        "NUTS": lambda draws, seed: pm.sample(draws, random_seed=seed, **plain),
    }
    for draws in (1000, 5000):
        rates = {}
        for name, sampler in samplers.items():
            with galaxy(3):
                sampler(10, 0)
            each = []
            for seed in range(1, 2 if name == "NUTS" else 6):
                with galaxy(3):
                    idata, seconds = timed(sampler, draws, seed)
                each.append(least_ess(idata["posterior"]["mu"].values) / seconds)
            rates[name] = np.median(each)
        for package in ("bayesm", "rjags"):
            runs = (peers.gibbs_in_r(package, GALAXY, 3, 20 * draws, seed) for seed in range(1, 6))
            if each := [
                least_ess(x[None, 500:]) / spent for spent, x in itertools.takewhile(bool, runs)
            ]:
                rates[package] = np.median(each)
        print(f"4 x {draws} draws:", ", ".join(f"{name} {x:,.0f}/s" for name, x in rates.items()))
        print(f"  MixtureGibbs / NUTS {rates['MixtureGibbs'] / rates['NUTS']:.1f}")
        if "bayesm" in rates:
            print(f"  mx.sample / bayesm {rates['mx.sample'] / rates['bayesm']:.1f}")


def clusters(n, d, k=3):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(n, d)) + 8 * rng.integers(k, size=(n, 1)) * np.eye(d)[0]).squeeze()


def sweep(arguments):
    """Nanoseconds per observation and component, at K=5."""
    rng = np.random.default_rng(0)
    for n, d in ((100_000, 1), (50_000, 10)):
        mixture = parse_whole_model(mx.mixture_model(clusters(n, d, 5), 5)).mixture
        (chain,) = start_chains(mixture, dispersed_starts(mixture, 1, rng), rng)
        count = 400 // d
        draws = chain.advance(count).draws
        kernels = {
            "sweep": lambda cores, chain=chain, count=count: chain.advance(count, threads=cores),
            "likelihood": lambda cores, m=mixture, draws=draws: m.log_likelihood(draws, cores),
            "E step": lambda cores, m=mixture, draws=draws: m.expectation(draws, cores),
        }
        for name, kernel in kernels.items():
            one, two = (min(timed(kernel, cores)[1] for _ in range(5)) for cores in (1, 2))
            print(f"d={d} {name}: {one / (count * n * 5) * 1e9:.2f} ns; {one / two:.2f} x on two")
    if run := peers.gibbs_in_r("bayesm", clusters(100_000, 1, 5), 5, 100, 1):
        print(f"d=1 bayesm's sweep: {run[0] / (100 * 500_000) * 1e9:.1f} ns")


def python(code, **environment):
    start = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", code]
    output = subprocess.check_output(command, text=True, env=os.environ | environment)
    return output, time.perf_counter() - start


def overlapping(n, d):
    rng = np.random.default_rng(0)
    z = rng.choice(3, n, p=[0.3, 0.45, 0.25])
    y = rng.normal(size=(n, d)) * np.array([1.0, 0.8, 1.2])[z, None]
    y[:, 0] += np.array([0.0, 2.5, 5.5])[z]
    return y


def scale(arguments):
    """`select` over K=1 to 6 on three overlapping components, on one core in a fresh process."""
    for size in arguments.sizes:
        n, d = (int(float(number)) for number in size.split("x"))
        runs, y = [], overlapping(n, d)
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            np.save(file.name, y)
            for seed in range(1 + (n * d <= 1e5)):
                output, _ = python(
                    "import json, resource, time, warnings, numpy as np\n"
                    "from pymc_mixml import MixtureWarning, select\n"
                    f"y, start = np.load({file.name!r}), time.perf_counter()\n"
                    "with warnings.catch_warnings(record=True) as said:\n"
                    "    warnings.simplefilter('always', MixtureWarning)\n"
                    f"    group = select(y, random_seed={seed}, cores=1)['evidence']\n"
                    "seconds = time.perf_counter() - start\n"
                    "columns = group.to_dataframe().to_dict('list')\n"
                    "peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024\n"
                    "print(json.dumps([columns, seconds, peak, len(said)]))"
                )
                runs.append(json.loads(output))
        for group, seconds, peak, said in runs:
            print(
                f"{size}: K={np.argmax(group['probability']) + 1}, {seconds:.0f} s, {peak:.0f} MB, "
                f"{said} warnings, {sum(group['reliable'])} reliable, "
                f"largest se {max(group['se']):.2f}"
            )
        if len(runs) > 1:
            z, se = (
                np.array([run[0][name][1:] for run in runs]) for name in ("log_evidence", "se")
            )
            print(
                f"  the seeds differ by at most {np.max(np.ptp(z, axis=0) / np.hypot(*se)):.1f} se"
            )
        if n * d == 1e6:
            k, _, seconds = peers.sklearn_bic(pd.DataFrame(y), range(1, 7), ["full"])
            print(f"  scikit-learn: K={k}, {seconds:.0f} s", flush=True)


def startup(arguments):
    imports = {
        "import pymc": "import pymc",
        "and pymc_mixml": "import pymc, pymc_mixml",
        "and its functions": "import pymc, pymc_mixml as mx; mx.sample, mx.evidence, mx.select",
    }
    seconds = {name: min(python(code)[1] for _ in range(5)) for name, code in imports.items()}
    for name, value in seconds.items():
        print(f"{name}: {value:.2f} s, {value / seconds['import pymc']:.2f} x")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            code = "from pymc_mixml.__main__ import main; main()"
            print(f"{name} galaxy run: {python(code, NUMBA_CACHE_DIR=cache)[1]:.1f} s")


PARTS = {part.__name__: part for part in (evidence, select, imis, sampling, sweep, scale, startup)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {list(PARTS)}")
    parser.add_argument("--k", type=int, nargs="*", default=[3, 5, 7], help="for evidence")
    sizes = ["1e3x1", "1e4x1", "1e5x1", "1e6x1", "1e5x10", "1e7x1"]
    parser.add_argument("--sizes", nargs="*", default=sizes, help="for scale")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--dynesty-seeds", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"Python {sys.version.split()[0]}, PyMC {pm.__version__}")
    for name in arguments.parts:
        print(f"\n== {name}", flush=True)
        PARTS[name](arguments)
