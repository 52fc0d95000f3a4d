"""Each class's mean of an outcome, corrected for the error of classification.

If the outcome o is independent of the data given the class, then E[o | y] = sum_k r_k(y) mu_k,
with r the responsibilities. So with R their table, V = R (R'R)^-1 undoes the error, and

    mu_k = sum_i V_ik o_i / sum_i V_ik,    over the rows that have the outcome.

These are the weights of Bolck, Croon and Hagenaars (2004), under proportional assignment (Vermunt
2010). They assume no distribution for o, and o cannot move a row to another class. Each posterior
draw of R gets one Bayesian bootstrap of the rows (Rubin 1981), so both kinds of error are carried.
"""

import numpy as np

# Rows' worth of prior, in each class: for each category, or for each side of a numeric outcome.
_PRIOR_ROWS = 0.5
# Keeps R'R invertible where a class is empty.
_RIDGE = 1e-3


def corrected_weights(
    responsibilities: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each person's weight in each class, (S, K, people). They add up to the class's size."""
    weighted = responsibilities * rng.gamma(counts, size=(len(responsibilities), 1, len(counts)))
    gram = weighted @ responsibilities.mT + _RIDGE * np.eye(weighted.shape[1])
    return weighted.sum(axis=2, keepdims=True) * (np.linalg.inv(gram) @ weighted)


def draw_probabilities(
    weights: np.ndarray, codes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Of so many categories, (S, K, count). With sure classes, this is a Dirichlet posterior."""
    # The correction can take a count below zero.
    sums = (weights @ (codes[:, None] == np.arange(count))).clip(0)
    sums += rng.gamma(_PRIOR_ROWS, size=sums.shape) + 1e-300
    return sums / sums.sum(axis=2, keepdims=True)


def draw_means(weights: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(S, K, 1). The prior's rows lie a standard deviation to either side of the overall mean."""
    is_seen, sizes = ~np.isnan(values), weights.sum(axis=1).mean(axis=0)
    centre = np.average(values[is_seen], weights=sizes[is_seen])
    deviations = np.where(is_seen, values - centre, 0.0)
    spread = np.sqrt(np.average(deviations[is_seen] ** 2, weights=sizes[is_seen]))
    below, above = rng.gamma(_PRIOR_ROWS, size=(2, *weights.shape[:2]))
    total = (weights @ is_seen).clip(0) + below + above
    means = centre + (weights @ deviations + spread * (above - below)) / total
    return means.clip(np.nanmin(values), np.nanmax(values))[..., None]
