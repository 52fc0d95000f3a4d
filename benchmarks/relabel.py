"""Relabelling 4,000 draws at K=12, n=1,000 beside the call of mx.sample that made them.

python benchmarks/relabel.py
"""

import time
import tracemalloc

import numpy as np

import pymc_mixml as mx

K, N, DRAWS, REPEATS = 12, 1000, 4000, 5
OPTIONS = {"pivot": {}, "order": {"by": "mu"}, "ecr": {}, "stephens": {}}


def seconds(function, *args, **kwargs):
    """Median CPU time, after one call that compiles."""
    function(*args, **kwargs)
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        function(*args, **kwargs)
        times.append(time.process_time() - start)
    return np.median(times)


def peak_megabytes(function, *args, **kwargs):
    tracemalloc.start()
    function(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run(label, gap):
    rng = np.random.default_rng(0)
    y = rng.normal(gap * rng.integers(K, size=N), 1)
    common = {"model": mx.mixture_model(y, K), "progressbar": False}
    sampling = common | {"draws": DRAWS // 4, "permute": True, "random_seed": 0, "cores": 1}
    idata, base = mx.sample(**sampling), seconds(mx.sample, **sampling)
    print(f"{label}: mx.sample takes {base:.2f} s")
    for method, extra in OPTIONS.items():
        options = common | extra | {"method": method}
        cost, peak = (
            seconds(mx.relabel, idata, **options),
            peak_megabytes(mx.relabel, idata, **options),
        )
        print(f"  {method:9} {cost:.2f} s  {cost / base:4.1f} x sample  peak {peak:.0f} MB")


if __name__ == "__main__":
    print(f"A draws x n x K array would take {8 * DRAWS * N * K / 1e6:.0f} MB")
    run("Means 20 sd apart", 20)
    run("Means 3 sd apart", 3)
