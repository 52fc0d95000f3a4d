"""SASA on the galaxy data beside plain NumPy, and its time and memory as n grows.

python benchmarks/sasa_speed.py [galaxy] [scaling]
"""

import resource
import runpy
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_mixml as mx

GRID, SCALES = np.linspace(5, 40, 71), np.linspace(0.5, 1.5, 11)
QUIET = {"progressbar": False, "cores": 1}
FITS = {
    "sasa, normal": lambda y, counts: mx.sasa(y, random_seed=0, **QUIET),
    "sasa, poisson": lambda y, counts: mx.sasa(counts, kernel="poisson", random_seed=0, **QUIET),
    "recursion": lambda y, counts: mx.predictive_recursion(
        y, scale=0.7, random_seed=0, progressbar=False
    ),
}


def timed(function, *args, **kwargs):
    start = time.process_time()
    value = function(*args, **kwargs)
    return time.process_time() - start, value


def galaxy():
    plain = runpy.run_path(str(Path(__file__).parents[1] / "tests/sasa/plain_sasa.py"))["anneal"]
    y, rng = mx.datasets.galaxy(), np.random.default_rng(0)
    densities = stats.norm.pdf(y[:, None, None], GRID[:, None], SCALES)
    orders = np.array([rng.permutation(len(y)) for _ in range(25)])
    mx.sasa(y, **QUIET)
    reference = sum(timed(plain, densities, orders, rng)[0] for _ in range(4))
    print(f"plain NumPy, 4 runs: {reference:.2f} s")
    for options in ({"polish": False}, {}, {"sparsity": 3}, {"expected_components": None}):
        fits = [
            timed(mx.sasa, y, grid=GRID, scale=SCALES, random_seed=seed, **QUIET, **options)
            for seed in range(20)
        ]
        seconds = np.median([fit[0] for fit in fits])
        sizes = sorted(Counter(int(fit[1]["sasa"]["size"]) for fit in fits).items())
        print(f"{options}: {seconds:.3f} s, {reference / seconds:.0f} times faster; sizes {sizes}")


def one_size(name, n):
    def sample(n):
        rng = np.random.default_rng(n)
        labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
        y = rng.normal(np.array([0, 3, 8])[labels], np.array([1, 0.7, 1.5])[labels])
        return y, rng.poisson(np.array([1, 5, 12])[labels])

    FITS[name](*sample(100))
    seconds, result = timed(FITS[name], *sample(n))
    unit = 1e6 if sys.platform == "darwin" else 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    size = int(result["sasa"]["size"]) if "sasa" in name else ""
    print(f"| {name} | {n:,} | {seconds:.2f} | {seconds / n * 1e6:.0f} | {peak:.0f} | {size} |")


def scaling():
    print("| fit | n | CPU s | µs per observation | peak MB | size |", flush=True)
    for name in FITS:
        for n in (10**4, 10**5, 10**6):
            # A process each, so that each has its own peak memory.
            subprocess.run([sys.executable, __file__, "one", name, str(n)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one_size(sys.argv[2], int(sys.argv[3]))
    else:
        for part in sys.argv[1:] or ["galaxy", "scaling"]:
            {"galaxy": galaxy, "scaling": scaling}[part]()
