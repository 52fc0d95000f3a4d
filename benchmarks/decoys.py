"""Judge the evidence of the tests' decoy problems against their exact values.

Outcomes are appended to a file, so the run can be stopped, resumed and shared between processes.
"""

import argparse
import itertools
import json
import os
import sys
import time
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import pandas as pd
from support.decoys import SHAPES, judge

COLUMNS = ["shape", "seed", "outcome", "value", "se", "truth", "doubts", "seconds"]


def read(path):
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return pd.DataFrame(list(rows), columns=COLUMNS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="where the outcomes are kept")
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[500, 509], help="first, and past the last"
    )
    parser.add_argument("--budget", type=float, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    done = set(read(arguments.file).set_index(["shape", "seed"]).index)
    for seed, shape in itertools.product(range(*arguments.seeds), arguments.shapes):
        if (shape, seed) not in done:
            started = time.perf_counter()
            outcome = judge(shape, seed, budget=arguments.budget, cores=1)
            with arguments.file.open("a") as file:
                print(json.dumps([shape, seed, *outcome, time.perf_counter() - started]), file=file)
    table = read(arguments.file)
    print(table[table["outcome"] != "right"].round(3).to_string())
    print(pd.crosstab(table["shape"], table["outcome"], margins=True))
