"""Find what keeps a prior from integrating to one: a wrong LKJ constant, or a constraint.

The LKJ density of an n by n correlation matrix R is det(R)^(eta - 1) / c (Lewandowski, Kurowicka
and Joe, 2009), where

    c = prod_{k=1}^{n-1} pi^(k/2) Gamma(eta + (n - 1 - k) / 2) / Gamma(eta + (n - 1) / 2).

Some versions of PyMC have another constant, so theirs is measured and compared with this one.
Constraints, and the orders that they impose, are recognised by evaluating them at trial points.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from scipy.special import gammaln

from pymc_mixml._pymc.density.density import Density
from pymc_mixml._pymc.density.prior.forward import is_lkj
from pymc_mixml._pymc.density.symmetry.labels import Labels, Rows, Sorter
from pymc_mixml._pymc.graph.evaluate import evaluate
from pymc_mixml._pymc.graph.replay.values import Program
from pymc_mixml._pymc.graph.structure import with_ancestors

# exp of anything lower is zero in double precision.
FORBIDDEN = -745.0


def lkj_correction(density: Density, variables: list[Any]) -> float:
    """What must be added to the log density of the LKJ priors for them to integrate to one.

    Each is evaluated at the identity correlation, where only its constant is left.
    """
    correction = 0.0
    for rv in filter(is_lkj, variables):
        central = density.space.central
        if "Cov" in type(rv.owner.op).__name__:
            _, n, eta, scale_prior = rv.owner.inputs
            n, eta, scales = evaluate([n, eta, support_point(scale_prior)], central)
            packed = np.diag(scales)[np.tril_indices(int(n))]
            graphs = [
                pm.logp(rv, packed, warn_rvs=False),
                pm.logp(scale_prior, scales, warn_rvs=False),
            ]
            found, of_scales = evaluate(graphs, _without(central, rv))
            found = found - of_scales.sum() + np.arange(int(n)) @ np.log(scales)
        else:
            graphs = [*rv.owner.inputs[2:], pm.logp(rv, central[rv], warn_rvs=False)]
            n, eta, found = evaluate(graphs, _without(central, rv))
        k = np.arange(1, int(np.max(n)))
        eta = float(np.max(eta))
        log_volume = (
            k / 2 * np.log(np.pi) + gammaln(eta + (k[-1:] - k) / 2) - gammaln(eta + k[-1:] / 2)
        )
        correction -= float(np.sum(log_volume.sum() + found))
    return correction if abs(correction) > 1e-5 else 0.0


def _without(values: Any, rv: Any) -> dict[Any, np.ndarray]:
    return {other: value for other, value in values.items() if other is not rv}


def is_indicator(values: np.ndarray) -> bool:
    """Whether a Potential only ever allows a point or forbids it."""
    penalties = np.unique(values[(values != 0) & ~np.isnan(values)])
    return len(penalties) == 0 or (len(penalties) == 1 and penalties[0] < FORBIDDEN)


def sorters(density: Density, labels: Labels, variables: list[Any]) -> list[Sorter]:
    """Each order that a constraint might impose: on the components, or within one vector."""
    actions = [labels] if labels.k > 1 else []
    for rv in variables:
        rows, shape = density.space.rows[rv], density.space.shapes[rv]
        if len(shape) == 1 and shape[0] > 1:
            index = np.arange(rows.start, rows.stop)[:, None]
            actions.append(Labels(shape[0], density.space.size, [Rows(index)]))
    return [
        Sorter(action, feature, sign)
        for action in actions
        for feature in range(action.features(density.space.point.sample).shape[1])
        for sign in (1, -1)
    ]


def imposes_order(constraint: Program, sorter: Sorter, points: np.ndarray) -> bool:
    """Whether some sorted points are allowed, and no unsorted ones."""
    ordered = sorter(points)
    allowed = ordered[:, constraint(ordered)[0] > FORBIDDEN]
    unsorted = points[:, ~np.isclose(points, ordered).all(axis=0)]
    if allowed.shape[1] < 8 or (unsorted.size and (constraint(unsorted)[0] > FORBIDDEN).any()):
        return False
    return not allows_disorder(constraint, sorter, allowed)


def allows_disorder(constraint: Program, sorter: Sorter, ordered: np.ndarray) -> bool:
    """Whether some sorted point is still allowed once two neighbours have changed places."""
    k, count = sorter.labels.k, ordered.shape[1]
    swaps = (np.r_[:first, first + 1, first, first + 2 : k] for first in range(k - 1))
    trials = [sorter.labels.permute(ordered, np.tile(swap[:, None], count)) for swap in swaps]
    return bool((constraint(np.hstack(trials))[0] > FORBIDDEN).any())


def constrained_variables(density: Density, graphs: list[Any], labels: Labels) -> list[Any]:
    """The variables on which the constraints depend, their ancestors and their counterparts."""
    space = density.space
    variables: list[Any] = []
    while True:
        grown = [rv for rv in with_ancestors(density.model, graphs + variables) if rv in space.rows]
        inside = np.zeros(space.size, dtype=bool)
        for rv in grown:
            inside[space.rows[rv]] = True
        for part in labels.parts:
            inside[part.index] = inside[part.index].any()
        grown = [rv for rv in space.variables if inside[space.rows[rv]].any()]
        if grown == variables:
            return variables
        variables = grown
