"""Published latent class fits, `relate` beside StepMix, and the power of `check`.

python benchmarks/conclusions.py published FOLDER   # with poLCA's data sets as CSV files
python benchmarks/conclusions.py relate --seed 2000 # needs stepmix, from PyPI
python benchmarks/conclusions.py check
python benchmarks/conclusions.py bound
python benchmarks/conclusions.py evidence --seed 2000 --runs 20

The methods were settled on seeds under those that these commands use.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import entr, softmax

import pymc_mixml as mx

QUIET = {"progressbar": False, "cores": 1}
# The draws are what matters, and those are as good behind a rough evidence.
ROUGH = {"target_se": 0.3, "cross_check": False, **QUIET}
KINDS = ("binary", "ordinal", "gaps", "measurements")
# The file, its number of items, a covariate, and poLCA's maximum log likelihoods by K.
PUBLISHED = [
    ("carcinoma", 7, None, {2: -317.2568, 3: -293.705, 4: -289.2858}),
    ("values", 4, None, {1: -543.6498, 2: -504.4677, 3: -503.3011}),
    ("gss82", 4, None, {2: -2783.268, 3: -2754.545, 4: -2746.621}),
    ("cheating", 4, None, {2: -440.0271}),
    ("cheating", 4, "GPA", {2: -429.6384}),
    ("election", 12, None, {1: -18647.31, 2: -17344.92, 3: -16714.66}),
    ("election", 12, "PARTY", {3: -16222.32}),
]
# Three classes on six items, after Bakk and Kuha (2018): high on all, on half, and on none.
IS_HIGH = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0]], dtype=bool)
# The chance of the class's own answer, for each relative entropy.
ACCURACY = {0.6: 0.79, 0.8: 0.86}
INTERCEPTS = np.array([0.0, -0.4, 0.1])
LOG_ODDS = np.array([[0.0, 0.0], [-0.5, 0.8], [1.0, -0.6]])
OUTCOME_MEANS = np.array([[-1.0, 0.2], [1.0, 0.5], [0.0, 0.7]])
# For the check: the classes' shares, and their means before columns are cut into categories.
SHARES, CENTRES = np.array([0.4, 0.35, 0.25]), np.where(IS_HIGH, 0.95, -0.95)


def published(arguments):
    rows = []
    for name, items, covariate, maxima in PUBLISHED:
        table = pd.read_csv(Path(arguments.folder) / f"{name}.csv")
        table = table.dropna(subset=[*table.columns[:items], *filter(None, [covariate])])
        options = {"family": "latentclass", "covariates": covariate and table[[covariate]]}
        for k, maximum in maxima.items():
            model, start = mx.mixture_model(table.iloc[:, :items], k, **options), time.time()
            found = mx.em(model=model, random_seed=arguments.seed, **QUIET)["em"]["log_likelihood"]
            rows.append((name, covariate or "", k, maximum, float(found[0]), time.time() - start))
    columns = ["data", "covariate", "k", "published", "em", "seconds"]
    print(pd.DataFrame(rows, columns=columns).round(4).to_string(index=False))


def survey(n, accuracy, rng):
    """Answers, covariates, outcomes, and the relative entropy under the truth."""
    x = np.column_stack([rng.normal(size=n), rng.random(n) < 0.5])
    z = np.argmax(INTERCEPTS + x @ LOG_ODDS.T + rng.gumbel(size=(n, 3)), axis=1)
    chances = np.where(IS_HIGH, accuracy, 1 - accuracy)
    y = 1.0 * (rng.random((n, 6)) < chances[z])
    outcomes = {
        "score": rng.normal(OUTCOME_MEANS[z, 0]),
        "event": rng.random(n) < OUTCOME_MEANS[z, 1],
    }
    logs = y @ np.log(chances.T) + (1 - y) @ np.log(1 - chances.T) + np.log(np.bincount(z))
    entropy = 1 - entr(softmax(logs, axis=1)).sum() / (n * np.log(3))
    return (
        pd.DataFrame(y),
        pd.DataFrame(x, columns=["x", "d"]),
        1.0 * pd.DataFrame(outcomes),
        entropy,
    )


def matched(chances):
    """For each true class, the fitted one whose answers, (K, items), are most like its own."""
    return linear_sum_assignment(np.abs(IS_HIGH[:, None] - chances).sum(axis=2))[1]


def effects(log_odds, means, order):
    """The four log odds against the first true class, and then the six means, (..., 10)."""
    log_odds = log_odds[..., order[1:], :] - log_odds[..., order[:1], :]
    parts = log_odds, means[..., order, :]
    return np.concatenate([x.reshape(*x.shape[:-2], -1) for x in parts], axis=-1)


def by_relate(y, x, outcomes, seed):
    """Draws of the effects."""
    result = mx.select(y, k=3, family="latentclass", random_seed=seed, **ROUGH)
    posterior = mx.relate(result, covariates=x, outcomes=outcomes, **QUIET)["posterior"]
    probability = mx.membership(result, **QUIET)["probability"].values
    order = matched(probability.T @ y.values / probability.sum(axis=0)[:, None])
    found = effects(posterior["log_odds"].values, posterior["outcome_mean"].values, order)
    return found.reshape(-1, found.shape[-1])


def stepmix_model(correction, structural, seed):
    from stepmix.stepmix import StepMix

    options = {"measurement": "binary", "n_steps": 3, "n_init": 3, "progress_bar": 0}
    return StepMix(3, structural=structural, correction=correction, random_state=seed, **options)


def by_stepmix(y, x, outcomes, seed, correction):
    parts = []
    for structural, columns, name in (
        ("covariate", x, "beta"),
        ("gaussian_unit", outcomes[["score"]], "means"),
        ("binary", outcomes[["event"]], "pis"),
    ):
        found = stepmix_model(correction, structural, seed).fit(y, columns).get_parameters()
        parts.append(found["structural"][name][matched(found["measurement"]["pis"])])
    return effects(parts[0][:, 1:], np.hstack(parts[1:]), np.arange(3))


def bootstrap_seconds(y, x, seed, repetitions):
    """For the covariates alone, with the quicker of the corrections and one start."""
    model, start = stepmix_model("BCH", "covariate", seed).set_params(n_init=1), time.time()
    model.fit(y, x).bootstrap(y, x, n_repetitions=repetitions, progress_bar=False)
    return time.time() - start


def relate(arguments):
    truth = effects(LOG_ODDS, OUTCOME_MEANS, np.arange(3))
    names = [f"log odds {j} {x}" for j in (1, 2) for x in "xd"]
    names += [f"{name} {j}" for j in range(3) for name in ("score", "event")]
    for target in arguments.entropy:
        found, covered, entropies = {"relate": [], "ML": [], "BCH": []}, [], []
        seconds, theirs = [], []
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            y, x, outcomes, entropy = survey(
                arguments.n, ACCURACY[target], np.random.default_rng(seed)
            )
            start = time.time()
            draws = by_relate(y, x, outcomes, seed)
            seconds.append(time.time() - start)
            lower, upper = np.quantile(draws, [0.03, 0.97], axis=0)
            found["relate"].append(draws.mean(axis=0))
            covered.append((lower < truth) & (truth < upper))
            entropies.append(entropy)
            for correction in ("ML", "BCH"):
                found[correction].append(by_stepmix(y, x, outcomes, seed, correction))
            if not theirs:
                theirs.append(bootstrap_seconds(y, x, seed, 100))
        errors = {name: np.array(x) - truth for name, x in found.items()}
        table = {"truth": truth, "coverage": np.mean(covered, axis=0)}
        table |= {f"bias {name}": np.nanmean(x, axis=0) for name, x in errors.items()}
        table["se of bias"] = errors["relate"].std(axis=0) / np.sqrt(arguments.runs)
        table |= {f"rmse {name}": np.nanmean(x**2, axis=0) ** 0.5 for name, x in errors.items()}
        table = pd.DataFrame(table, names)
        means = {
            "log odds, mean |.|": table[:4].abs().mean(),
            "means, mean |.|": table[4:].abs().mean(),
        }
        print(f"\nn = {arguments.n}, entropy {np.mean(entropies):.2f}")
        print(pd.concat([table, pd.DataFrame(means).T]).round(3).to_string())
        print(
            f"select and relate: {np.median(seconds):.2f} s. "
            f"StepMix with 100 bootstrap samples: {np.median(theirs):.1f} s.",
            flush=True,
        )


def table_for_check(kind, n, correlation, rng):
    """Six columns and three classes. Within those, two random columns have this correlation."""
    z, pair = rng.choice(3, n, p=SHARES), np.sort(rng.choice(6, 2, replace=False))
    noise = rng.normal(size=(n, 6))
    noise[:, pair[1]] = noise[:, pair] @ [correlation, np.sqrt(1 - correlation**2)]
    values = noise + CENTRES[z]
    cuts = {"binary": [0.0], "ordinal": [-1.0, 0.0, 1.0], "gaps": [0.0]}.get(kind)
    table = pd.DataFrame(values if cuts is None else np.digitize(values, cuts)).rename(columns=str)
    table = table.mask(rng.random(table.shape) < 0.1 * (kind == "gaps"))
    family = mx.families.MvNormal(covariance="diagonal") if cuts is None else "latentclass"
    return table, family, tuple(map(str, pair))


def check(arguments):
    for kind in arguments.kinds:
        outcomes = []
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            found = []
            for is_planted in (True, False):
                rng = np.random.default_rng([seed, is_planted])
                correlation = arguments.correlation * is_planted
                table, family, pair = table_for_check(kind, arguments.n, correlation, rng)
                result = mx.select(table, k=3, family=family, random_seed=seed, **ROUGH)
                start = time.time()
                found.append((mx.check(result, **QUIET), pair))
            (planted, pair), (clean, _) = found
            named = planted.attrs["pairs"]
            alarm = clean["warning"].any()
            outcomes.append((pair in named, named[:1] == [pair], alarm, time.time() - start))
        named, first, alarm, seconds = np.mean(outcomes, axis=0)
        print(
            f"{kind}: pair named {named:.1%}, first {first:.1%}, false alarm {alarm:.1%}, "
            f"{seconds:.1f} s",
            flush=True,
        )


def divergence(pair, correlation):
    """From yes-or-no answers with this dependent pair to the nearest three classes without one."""
    answers = np.array(list(itertools.product([0, 1], repeat=6)))
    weights, chances = SHARES, stats.norm.cdf(CENTRES)
    factors = np.where(answers[:, None], chances, 1 - chances)
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    excess = normal.cdf(CENTRES[:, pair]) - chances[:, pair].prod(axis=1)
    signs = (2 * answers[:, pair] - 1).prod(axis=1, keepdims=True)
    of_pair = factors[..., pair].prod(axis=2) + signs * excess
    truth = (np.delete(factors, pair, axis=2).prod(axis=2) * of_pair) @ weights
    for _ in range(3000):
        joint = weights * np.where(answers[:, None], chances, 1 - chances).prod(axis=2)
        counts = joint * (truth / joint.sum(axis=1))[:, None]
        weights = counts.sum(axis=0)
        chances = counts.T @ answers / weights[:, None]
    return stats.entropy(truth, joint.sum(axis=1))


def bound(arguments):
    """The large-sample power of a likelihood ratio test, at the level of one of check's 21 rows."""
    pairs = map(list, itertools.combinations(range(6), 2))
    divergences = np.array([divergence(pair, arguments.correlation) for pair in pairs])
    power = stats.ncx2.sf(stats.chi2.isf(0.05 / 21, 1), 1, 2 * arguments.n * divergences)
    print(f"{power.mean():.1%}")


def evidence(arguments):
    """With covariates: the spread of the reliable values over the seeds, and their stated error."""
    y, x, _, _ = survey(arguments.n, ACCURACY[0.8], np.random.default_rng(arguments.seed))
    for k in arguments.k:
        model, rows = mx.mixture_model(y, k, family="latentclass", covariates=x), []
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            start = time.time()
            found = mx.evidence(model=model, target_se=0.1, random_seed=seed, **QUIET)["evidence"]
            values = (float(found[name]) for name in ("log_evidence", "se", "reliable"))
            rows.append((*values, time.time() - start))
        value, se, reliable, seconds = np.transpose(rows)
        value, se = value[reliable > 0], se[reliable > 0]
        print(
            f"K={k}: {value.mean():.2f}, spread {value.std(ddof=1):.3f}, stated error "
            f"{np.mean(se**2) ** 0.5:.3f}, reliable {reliable.mean():.0%}, "
            f"{np.median(seconds):.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (published, relate, check, bound, evidence)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--n", type=int, default=500)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--entropy", type=float, nargs="+", default=list(ACCURACY))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--k", type=int, nargs="+", default=[2, 3, 4, 5, 6])
    parser.add_argument("--correlation", type=float, default=0.5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments)
