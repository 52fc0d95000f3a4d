"""Fit a proposal to points by stochastic EM (Celeux and Diebolt, 1985) over terms and labellings.

Each iteration draws a term and a labelling for every point, and refits the router to the relabelled
points of each term. Between iterations the terms may double in number. At the end each term gets
the mean of its points, and their covariance with each correlation r multiplied by

    1 - sum var(r) / sum r^2,    var(r) = (1 - r^2)^2 / (effective number of points).

This is the shrinkage of Schäfer and Strimmer (2005), with the variance of r from normal theory, and
with one factor within components and another between them. Directions in which the result
contradicts the points by more than noise would (Marchenko and Pastur, 1967) are then restored.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_mixml._mcmc.proposals.labelled import MAX_LABELS, Proposal, Router
from pymc_mixml._mcmc.proposals.student import StudentMixture
from pymc_mixml._numerics.labellings import permanents
from pymc_mixml._numerics.roots import lower_root
from pymc_mixml._pymc.density.symmetry.labels import Labels
from pymc_mixml._pymc.density.target import Target

# A term with fewer points is dropped, unless it is the largest.
_SMALLEST_TERM = 12
# The points come from short chains, so this many count as one independent draw.
_POINTS_PER_EFFECTIVE = 4


def usable_labels(target: Target) -> Labels:
    return target.labels if target.labels.k <= MAX_LABELS else Labels(1, target.size)


def term_limit(target: Target, count: int, most: int) -> int:
    """As many terms as this many points can fit, and as permanents of this order can afford."""
    k = usable_labels(target).k
    return max(1, min(most, count // (60 + 8 * target.size), 2**16 // (k << k)))


def fit_proposal(
    target: Target,
    points: np.ndarray,
    rng: np.random.Generator,
    terms: int,
    previous: Proposal | Router | None = None,
    neglected: np.ndarray | None = None,
) -> Proposal:
    """A proposal of at most ``terms`` terms for points (D, N), refined from ``previous`` if given.

    ``neglected`` are points that the previous one covered badly; each may seed a term.
    """
    labels = usable_labels(target)
    if previous is None:
        router = _around(labels, points, points[:, rng.integers(points.shape[1], size=1)])
        router = _iterate(router, points, rng, 4, target.exchangeable)[0]
    else:
        router = previous.router if isinstance(previous, Proposal) else previous
    for _ in range(1 if previous else max(1, (terms - 1).bit_length())):
        router, term, aligned = _iterate(router, points, rng, 1, target.exchangeable)
        router = _grow(router, term, aligned, rng, terms, neglected)
        router, term, aligned = _iterate(router, points, rng, 3, target.exchangeable)
    moments = [
        _moments(aligned[:, term == index], labels.owners)
        for index in range(len(router.log_weights))
    ]
    means, factors = map(np.array, zip(*moments, strict=True))
    mixture = StudentMixture.of(router.log_weights, means, factors, degrees=4.0 + target.size)
    return Proposal(mixture, router)


def fit_to_parts(target: Target, parts: list[np.ndarray], rng: np.random.Generator) -> Proposal:
    """A term for each set of points, (D, any). EM from one term would merge the narrowest."""
    labels, points = usable_labels(target), np.hstack(parts)
    members = np.split(np.arange(points.shape[1]), np.cumsum([x.shape[1] for x in parts])[:-1])
    router = _around(labels, points, points[:, [own[0] for own in members]])
    router = Router(
        labels,
        np.log([len(own) / points.shape[1] for own in members]),
        *_centres_and_variances(labels.features(points), members, 0 * router.variances),
        *_centres_and_variances(points[labels.shared], members, 0 * router.shared_variances),
        router.log_affinity,
    )
    return fit_proposal(target, points, rng, len(parts), router)


def worst_covered(log_ratios: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions of the points with the largest target / proposal, in random order."""
    return rng.permutation(np.argsort(-log_ratios)[: 1 + len(log_ratios) // 30])


def fitting_seconds(proposal: Proposal, count: int, refined: bool) -> float:
    return proposal.seconds(count) * (4 if refined else 10)


def _variance(values: np.ndarray) -> np.ndarray:
    """Along the last axis, and never zero."""
    return values.var(axis=-1) + 1e-24 * np.square(values.mean(axis=-1)) + 1e-200


def _around(labels: Labels, points: np.ndarray, seeds: np.ndarray) -> Router:
    """One term at each seed, as wide as the points."""
    count, k = seeds.shape[1], labels.k
    features = labels.features(points)
    spread = _variance(features.transpose(1, 0, 2).reshape(features.shape[1], k * points.shape[1]))
    return Router(
        labels,
        np.full(count, -np.log(count)),
        labels.features(seeds).transpose(2, 0, 1),
        np.tile(spread / k**2, (count, k, 1)),
        seeds[labels.shared].T,
        np.tile(_variance(points[labels.shared]), (count, 1)),
        _normalised(np.zeros((count, k, k))),
    )


def _normalised(log_affinity: np.ndarray) -> np.ndarray:
    k = log_affinity.shape[1]
    if k == 1:
        return np.zeros_like(log_affinity)
    return log_affinity - permanents(log_affinity.transpose(1, 2, 0))[:, None, None] / k


def _iterate(
    router: Router, points: np.ndarray, rng: np.random.Generator, steps: int, exchangeable: bool
) -> tuple[Router, np.ndarray, np.ndarray]:
    """The refitted router, and the last step's terms and aligned points."""
    labels, k = router.labels, router.labels.k
    for _ in range(steps):
        term, order, _ = router.route(points, rng)
        aligned = labels.permute(points, order)
        counts = np.bincount(term, minlength=len(router.log_weights))
        kept = np.flatnonzero(counts >= min(_SMALLEST_TERM, int(counts.max())))
        members = [np.flatnonzero(term == index) for index in kept]
        features, shared = labels.features(aligned), aligned[labels.shared]
        affinity = np.zeros((len(kept), k, k))
        if not exchangeable:
            for index, group in enumerate(members):
                seen = (order[:, group, None] == np.arange(k)).sum(axis=1)
                # The root is exact for two labels, and errs on the flat side for more.
                affinity[index] = 0.5 * np.log(seen + 0.5)
        router = Router(
            labels,
            np.log(counts[kept] / counts[kept].sum()),
            *_centres_and_variances(features, members, router.variances[kept]),
            *_centres_and_variances(shared, members, router.shared_variances[kept]),
            _normalised(affinity),
        )
    renumbered = np.full(len(counts), -1)
    renumbered[kept] = np.arange(len(kept))
    return router, renumbered[term], aligned


def _centres_and_variances(
    values: np.ndarray, members: list[np.ndarray], before: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    groups = [values[..., group] for group in members]
    # The old variance counts as one point, so that repeated points cannot collapse a term at once.
    variances = [_variance(g) + old / g.shape[-1] for g, old in zip(groups, before, strict=True)]
    return np.array([group.mean(axis=-1) for group in groups]), np.array(variances)


def _grow(
    router: Router,
    term: np.ndarray,
    aligned: np.ndarray,
    rng: np.random.Generator,
    limit: int,
    neglected: np.ndarray | None,
) -> Router:
    """Add terms, up to twice as many: at neglected points, and at random ones."""
    labels, present = router.labels, len(router.log_weights)
    count = min(limit - present, present)
    if count <= 0:
        return router
    picks = rng.choice(np.flatnonzero(term >= 0), count)
    seeds, parents = aligned[:, picks], term[picks]
    if neglected is not None:
        chosen = neglected[:, : (count + 1) // 2]
        of_chosen, order, _ = router.route(chosen, rng)
        parents[: len(of_chosen)] = of_chosen
        seeds[:, : len(of_chosen)] = labels.permute(chosen, order)
    origin = np.concatenate([np.arange(present), parents])
    return Router(
        labels,
        (router.log_weights - np.log(np.bincount(origin)))[origin],
        np.concatenate([router.centres, labels.features(seeds).transpose(2, 0, 1)]),
        router.variances[origin],
        np.concatenate([router.shared_centres, seeds[labels.shared].T]),
        router.shared_variances[origin],
        router.log_affinity[origin],
    )


def _moments(points: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and Cholesky factor, with each correlation shrunk as far as it looks like noise.

    Correlations within a component tend to be strong and those between components weak, so each
    kind has its own factor.
    """
    size, count = points.shape
    mean, scale = points.mean(axis=1), np.sqrt(_variance(points))
    scores = (points - mean[:, None]) / scale[:, None]
    correlation = scores @ scores.T / count
    noise = np.square(1 - np.square(correlation)) * _POINTS_PER_EFFECTIVE / count
    together, off_diagonal = owners[:, None] == owners, ~np.eye(size, dtype=bool)
    within, between = (
        np.clip(1 - noise[kind].sum() / (np.square(correlation[kind]).sum() + 1e-12), 0, 1 - 1e-9)
        for kind in (together & off_diagonal, ~together)
    )
    # A convex mix of the matrix, its blocks and the identity, and so positive definite.
    within = min(max(within, between), 1 - (size / (size + count)) ** 2)
    kept = np.where(together, within, min(between, within)) * off_diagonal
    shrunk = np.linalg.cholesky(kept * correlation + np.eye(size))
    return mean, scale[:, None] * _with_ridges(shrunk, scores)


def _with_ridges(factor: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The factor with each direction restored in which the points clearly contradict it.

    Shrinking a correlation of 0.99999 by a hundredth makes its ridge thirty times too thick. Noise
    alone keeps the whitened variances within Marchenko and Pastur's bounds.
    """
    size, distinct = len(scores), len(np.unique(scores.sum(axis=0)))
    noise = np.sqrt(size * _POINTS_PER_EFFECTIVE / distinct)
    if distinct < 4 * size + 8:
        return factor
    whitened = solve_triangular(factor, scores, lower=True)
    variances, directions = np.linalg.eigh(whitened @ whitened.T / scores.shape[1])
    low, high = max(1 - noise, 0.2) ** 2, (1 + noise) ** 2
    variances = np.where((variances < low) | (variances > high), variances.clip(1e-16), 1.0)
    return lower_root(factor @ directions * np.sqrt(variances))
