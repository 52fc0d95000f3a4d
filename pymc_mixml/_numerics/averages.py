"""Averages in log space with their Monte Carlo errors, and the bridge-sampling fixed point."""

from typing import NamedTuple

import arviz as az
import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


class Average(NamedTuple):
    log_value: float
    se: float
    # Effective number of terms behind the average: (sum w)**2 / sum w**2, less autocorrelation.
    ess: float


def log_sum(logs: np.ndarray, axis: int | None = None) -> np.ndarray:
    """SciPy's logsumexp without its extra passes, which would double the cost of a density."""
    top = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0.0, posinf=0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def log_mean_exp(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return log_sum(values, axis) - np.log(values.size if axis is None else values.shape[axis])


def effective_size(log_weights: np.ndarray) -> float:
    """(sum w)**2 / sum w**2, of finite log weights."""
    if not log_weights.size:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def independent_average(log_terms: np.ndarray) -> Average:
    """Log of the mean of independent terms."""
    log_value = float(log_mean_exp(log_terms))
    if not np.isfinite(log_value) or log_terms.size < 2:
        return Average(log_value, np.inf, 0.0)
    terms = np.exp(log_terms - log_value)
    se = terms.std(ddof=1) / np.sqrt(terms.size)
    return Average(log_value, float(se), float(terms.size / np.mean(terms**2)))


def chain_average(log_terms: np.ndarray, by_chain: bool = False) -> Average:
    """Log of the mean of terms along Markov chains, (chain, draw).

    ``by_chain`` takes the error from the chains' means. That needs many chains, but it misses no
    autocorrelation that is too faint to estimate lag by lag.
    """
    plain = independent_average(log_terms)
    if not 1e-12 < plain.se < np.inf:
        return plain
    if log_terms.shape[1] < 8:
        return independent_average(log_mean_exp(log_terms, axis=1))
    terms = np.exp(log_terms - plain.log_value)
    if by_chain:
        share = plain.se**2 / max(terms.mean(axis=1).var(ddof=1) / len(terms), plain.se**2)
    else:
        share = min(1.0, float(az.ess(terms, method="mean")) / terms.size)
    return Average(plain.log_value, plain.se / np.sqrt(share), plain.ess * share)


def bridge_average(
    at_posterior: np.ndarray, at_proposal: np.ndarray, by_chain: bool = False
) -> Average:
    """Meng and Wong's optimal bridge, from log(unnormalised posterior / proposal density).

    ``at_posterior`` is that ratio along chains, (chain, draw); ``at_proposal`` is the same at
    independent draws from the proposal. ``ess`` is the smaller of the two sides'.
    """
    estimate = float(np.median(at_posterior))
    if not np.isfinite(estimate) or not np.isfinite(at_proposal).any():
        return Average(float(log_mean_exp(at_proposal)), np.inf, 0.0)
    effective = float(at_posterior.size)
    for _ in range(2):
        log_odds = np.log(effective / at_proposal.size)
        for _ in range(200):
            proposal_terms = -np.logaddexp(log_odds, estimate - at_proposal)
            posterior_terms = -np.logaddexp(log_odds + at_posterior - estimate, 0.0)
            change = float(log_mean_exp(proposal_terms) - log_mean_exp(posterior_terms))
            estimate += change
            if abs(change) < 1e-6:
                break
        posterior = chain_average(posterior_terms, by_chain)
        independent = independent_average(posterior_terms)
        effective = max(1.0, at_posterior.size * posterior.ess / max(independent.ess, 1e-9))
    proposal = independent_average(proposal_terms)
    se = float(np.hypot(posterior.se, proposal.se))
    return Average(estimate, se, min(posterior.ess, proposal.ess))


# Above this R-hat of a quantity that is free of labels, chains sit in different modes.
STUCK_R_HAT = 1.1


def r_hat(values: np.ndarray) -> float:
    """The rank-normalised split R-hat of (chain, draw, ...) values, the worst of them if several.

    It is ArviZ's "z_scale" (Vehtari et al. 2021), which takes one quantity at a time. A single
    chain is first cut in two.
    """
    values = values.reshape(*values.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        values = values[..., np.ptp(values, axis=(0, 1)) >= 1e-9]
    if values.shape[1] < 8 or not values.size:
        return 1.0
    if len(values) == 1:
        values = values[0, values.shape[1] % 2 :].reshape(2, -1, values.shape[2])
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    ranks = rankdata(halves.reshape(-1, values.shape[2]), axis=0)
    scores = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    within, between = scores.var(axis=1, ddof=1).mean(axis=0), scores.mean(axis=1).var(0, ddof=1)
    with np.errstate(all="ignore"):
        return float(np.fmax(np.sqrt((half - 1) / half + between / within), 1.0).max())
