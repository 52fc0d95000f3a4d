"""Predictive recursion and annealing in plain NumPy, as a reference for tests and benchmarks."""

import numpy as np


def recursion(densities, orders, gamma=0.8, start=None):
    """Mean log marginal likelihood and mean weights, from densities (n, k) and orders (P, n)."""
    k = densities.shape[1]
    weights = np.tile(np.full(k, 1 / k) if start is None else start, (len(orders), 1))
    total = np.zeros(len(orders))
    for i, rows in enumerate(np.transpose(orders), start=1):
        joint = densities[rows] * weights
        mixture = joint.sum(axis=1, keepdims=True)
        total += np.log(mixture[:, 0])
        step = (i + 1) ** -gamma
        weights = (1 - step) * weights + step * joint / mixture
    return total.mean(), weights.mean(axis=0)


def log_prior(size, grid_size, expected=5):
    rho = min(expected / grid_size, 0.5)
    return size * np.log(rho) + (grid_size - size) * np.log(1 - rho)


def anneal(densities, orders, rng, iterations=2000, start_size=12):
    """Best score and size of one location-scale run, from densities (n, locations, scales)."""
    _, n_sites, n_scales = densities.shape

    def score(levels):
        sites = np.flatnonzero(levels)
        if not len(sites):
            return -np.inf
        with np.errstate(all="ignore"):
            value = recursion(densities[:, sites, levels[sites] - 1], orders)[0]
        return value + log_prior(len(sites), n_sites) if np.isfinite(value) else -np.inf

    levels = np.zeros(n_sites, dtype=int)
    sample = rng.choice(len(densities), start_size)
    levels[densities[sample, :, 0].argmax(axis=1)] = rng.integers(1, n_scales + 1, start_size)
    current = score(levels)
    best = current, np.count_nonzero(levels)
    for t in range(1, iterations + 1):
        inside = levels > 0
        odds = 1 + inside / inside.mean()
        site = rng.choice(n_sites, p=odds / odds.sum())
        proposal = levels.copy()
        if not inside[site]:
            proposal[site] = rng.integers(1, n_scales + 1)
        elif rng.random() > inside.mean():
            proposal[site] = 0
        else:
            neighbours = (levels[site] - 1, levels[site] + 1)
            proposal[site] = rng.choice([h for h in neighbours if 1 <= h <= n_scales])
        value = score(proposal)
        best = max(best, (value, np.count_nonzero(proposal)))
        if value - current > np.log(rng.random()) / np.log(1 + t):
            levels, current = proposal, value
    return best
