"""A Student mixture as a proposal, spread over all K! labellings of the components.

A draw takes a term m of the mixture, a labelling s and a point x, with density

    q(x, m, s) = w_m t_m(x relabelled by s) prod_k A_m[k, s_k],

where w_m t_m is the weighted term, and the matrix A_m has permanent 1. Summing that over s would
take K! densities. Instead a router gives any point a pair (m, s), with a probability r(m, s | x)
that is a product over components, so that its normaliser is a sum of permanents. Importance ratios,
Metropolis steps and bridges for the target p(x) r(m, s | x) are then exact, whatever r is.

The construction is our own. It builds on Frühwirth-Schnatter (2004), whose proposals cover all the
labellings, and on the preconditioned Crank-Nicolson step (Cotter, Roberts, Stuart and White, 2013).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._mcmc.proposals.student import StudentMixture
from pymc_mixml._numerics.labellings import draw_orders, permanents
from pymc_mixml._numerics.resampling import draw_rows
from pymc_mixml._pymc.density.symmetry.labels import Labels

# Beyond this a permanent costs far more than a likelihood does.
MAX_LABELS = 12
ROUTING_DEGREES = 12.0


class Routed(NamedTuple):
    """Points with their terms and labellings; the last axis runs over points."""

    term: np.ndarray
    order: np.ndarray
    # The point in its term's labelling, as standard scores under that term.
    scores: np.ndarray
    # log(density of the proposal / probability of the route): what a target is divided by.
    log_density: np.ndarray


@dataclass(frozen=True)
class Router:
    """Gives points a term and a labelling.

    ``centres`` and ``variances`` are (M, K, F) for the components' features, their ``shared``
    namesakes are (M, S), and ``log_affinity[m, k, j]`` favours label j for role k (permanent 1).
    """

    labels: Labels
    log_weights: np.ndarray
    centres: np.ndarray
    variances: np.ndarray
    shared_centres: np.ndarray
    shared_variances: np.ndarray
    log_affinity: np.ndarray

    def route(
        self,
        points: np.ndarray,
        rng: np.random.Generator | None,
        term: np.ndarray | None = None,
        order: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A term and a labelling, drawn unless given, and the log probability of the pair."""
        k, count = self.labels.k, points.shape[1]
        members = np.arange(count)
        shared = points[self.labels.shared][None]
        offsets = _log_kernel(shared, self.shared_centres[:, None], self.shared_variances[:, None])
        offsets = offsets[0, 0] + self.log_weights[:, None]
        if k == 1:
            entries, joint = np.zeros((1, 1, *offsets.shape)), offsets
        else:
            entries = _log_kernel(self.labels.features(points), self.centres, self.variances)
            entries += self.log_affinity.transpose(1, 2, 0)[..., None]
            # With this floor no permanent underflows.
            np.maximum(entries, entries.max(axis=1, keepdims=True) - 600 / k, out=entries)
            joint = offsets + permanents(entries.reshape(k, k, -1)).reshape(offsets.shape)
        top = joint.max(axis=0)
        weights = np.exp(joint - top)
        if term is None or order is None:
            assert rng is not None
            term = draw_rows(weights, rng)
            order = draw_orders(entries[:, :, term, members], rng)
        chosen = entries[np.arange(k)[:, None], order, term, members].sum(axis=0)
        return term, order, offsets[term, members] + chosen - top - np.log(weights.sum(axis=0))


@dataclass(frozen=True)
class Proposal:
    """The Student mixture, for points in their terms' own labellings, and the router to those."""

    mixture: StudentMixture
    router: Router

    def widened(self, factor: float) -> "Proposal":
        """With every term's scale multiplied."""
        return replace(self, mixture=self.mixture.widened(factor))

    def seconds(self, count: int) -> float:
        """Nominal cost of drawing or routing this many points."""
        terms, size = self.mixture.means.shape
        return costs.proposal(terms, size, self.router.labels.k, count)

    def route(self, points: np.ndarray, rng: np.random.Generator) -> Routed:
        """Draw a term and a labelling for each of the points."""
        term, order, log_route = self.router.route(points, rng)
        scores = self.mixture.scores_of(term, self.router.labels.permute(points, order))
        return self._routed(term, order, scores, log_route)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Routed]:
        mixture = self.mixture
        term = rng.choice(len(mixture.weights), count, p=mixture.weights)
        order = draw_orders(self.router.log_affinity[term].transpose(1, 2, 0), rng)
        scores = rng.standard_normal((mixture.size, count))
        scores *= np.sqrt(mixture.degrees / rng.chisquare(mixture.degrees, count))
        return self.place(term, order, scores)

    def crank_nicolson(
        self, routed: Routed, rng: np.random.Generator, one_component: bool
    ) -> tuple[np.ndarray, Routed]:
        """A step of random length b that is reversible for each point's own term.

        The scores u become sqrt(1 - b^2) u + b s e, where e is standard normal, and s is the scale
        of the Student distribution as a mixture of normals, drawn given u. With ``one_component``,
        b is zero but for the coordinates of one component, or for the weights and shared ones.
        """
        size, count = routed.scores.shape
        owners, degrees = self.router.labels.owners, self.mixture.degrees
        if one_component and self.router.labels.k > 1:
            moving = owners[:, None] == rng.choice(owners, count)
            length = moving * np.minimum(rng.uniform(0.2, 1.5, count), 1.0)
        else:
            length = size ** -rng.uniform(0, 0.5, count) * np.exp(-rng.exponential(0.4, count))
        spread = degrees + np.square(routed.scores).sum(axis=0)
        noise = length * np.sqrt(spread / rng.chisquare(degrees + size, count))
        scores = np.sqrt(1 - length**2) * routed.scores + noise * rng.standard_normal((size, count))
        return self.place(routed.term, routed.order, scores)

    def place(
        self, term: np.ndarray, order: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, Routed]:
        """The points that have these terms, labellings and scores."""
        aligned = self.mixture.points_at(term, scores)
        points = self.router.labels.permute(aligned, order.argsort(axis=0))
        log_route = self.router.route(points, None, term, order)[2]
        return points, self._routed(term, order, scores, log_route)

    def _routed(
        self, term: np.ndarray, order: np.ndarray, scores: np.ndarray, log_route: np.ndarray
    ) -> Routed:
        roles = np.arange(len(order))[:, None]
        log_labelling = self.router.log_affinity[term, roles, order].sum(axis=0)
        log_joint = self.mixture.log_density(term, scores) + log_labelling
        return Routed(term, order, scores, log_joint - log_route)


def _log_kernel(features: np.ndarray, centres: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Student kernels of roles (M, K, F) at components (J, F, B), as (K, J, M, B)."""
    size = centres.shape[2]
    # Measured from the narrowest kernels, the expanded square loses least to rounding.
    origin = (centres / variances).sum(axis=(0, 1)) / (1 / variances).sum(axis=(0, 1))
    offsets, centres = features - origin[:, None], (centres - origin).transpose(1, 0, 2)
    precisions = 1 / (ROUTING_DEGREES * variances.transpose(1, 0, 2))
    level = 1 + (precisions * centres**2).sum(axis=2, keepdims=True)
    slopes = np.concatenate([precisions, -2 * precisions * centres, level], axis=2)
    powers = np.concatenate(
        [offsets**2, offsets, np.ones((len(offsets), 1, offsets.shape[2]))], axis=1
    )
    result = slopes[:, None] @ powers
    np.log(np.fmin(np.fmax(result, 1.0, out=result), 1e300, out=result), out=result)
    result *= -(ROUTING_DEGREES + size) / 2
    result += 0.5 * np.log(precisions).sum(axis=2)[:, None, :, None]
    return result
