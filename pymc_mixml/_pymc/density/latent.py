"""Allocations that no single row of an observed mixture decides, given the continuous variables.

They are the states of a Markov chain, whether a variable or summed out by hand; other discrete
variables, such as switches on coefficients; and the components of a mixture that is a prior. For
the last, a value x belongs to component j with a probability in proportion to w_j f_j(x).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import DiracDeltaRV
from scipy.special import softmax

from pymc_mixml._numerics.markov import draw_paths, smoothed
from pymc_mixml._pymc.density.density import Density, marginal_density
from pymc_mixml._pymc.density.discrete import draw_levels
from pymc_mixml._pymc.density.markov import SummedChain
from pymc_mixml._pymc.density.prior.forward import ForwardSampler
from pymc_mixml._pymc.density.symmetry.search import trial_points
from pymc_mixml._pymc.graph.batched import ReplayedGraphs
from pymc_mixml._pymc.graph.components import (
    log_terms_of_potential,
    log_weighted_densities,
    mixing_potentials,
    readable_mixtures,
)
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.forward_pass import ForwardPass, may_have_forward_pass
from pymc_mixml._pymc.graph.replay.values import Value
from pymc_mixml._pymc.graph.structure import is_custom, log_density_of, mixture_priors


class Latent(ABC):
    """n allocations to K components, at S draws of the free variables."""

    # Of the variable or the Potential.
    name: str
    is_chain = False

    @abstractmethod
    def probabilities(self, draws: Values) -> np.ndarray:
        """(K, n, S)."""

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """Jointly, (n, S)."""
        shares = self.probabilities(draws)
        return draw_levels(np.arange(len(shares)), np.log(shares + 1e-300), rng)


def _points(density: Density, draws: Values) -> np.ndarray:
    points = density.space.points_of(draws)
    if not np.isfinite(points).all():
        name = next(
            rv.name
            for rv, rows in density.space.rows.items()
            if not np.isfinite(points[rows]).all()
        )
        raise ValueError(f"Some draws of {name!r} lie on the edge of its support. Drop those.")
    return points


class _Variable(Latent):
    def __init__(self, density: Density, rv: Any) -> None:
        self.name, self._density = rv.name, density
        self._how, table = density.conditionals[rv]
        self._program = density.space.program([table])
        self.is_chain = isinstance(self._how, SummedChain)

    def _table_at(self, draws: Values) -> np.ndarray:
        return self._program(_points(self._density, draws))[0]

    def probabilities(self, draws: Values) -> np.ndarray:
        shares = softmax(self._how.logits(self._table_at(draws)), axis=0)
        # A component's number is its level.
        return np.pad(shares, ((max(self._how.levels[0], 0), 0), (0, 0), (0, 0)))

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        return self._how.draw(self._table_at(draws), rng) + max(self._how.levels[0], 0)


class _ByHand(Latent):
    is_chain = True

    def __init__(self, density: Density, name: str, forward: ForwardPass) -> None:
        self.name, self._density, self._forward = name, density, forward

    def probabilities(self, draws: Values) -> np.ndarray:
        each = map(smoothed, self._forward.tables(_points(self._density, draws)))
        return np.concatenate([x.reshape(len(x), -1, x.shape[-1]) for x in each], axis=1)

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        each = (draw_paths(x, rng) for x in self._forward.tables(_points(self._density, draws)))
        return np.concatenate([x.reshape(-1, x.shape[-1]) for x in each])


class _Prior(Latent):
    def __init__(self, model: pm.Model, rv: Any) -> None:
        self.name, (_, weights, *components) = rv.name, rv.owner.inputs
        value = pt.expand_dims(rv, -rv.owner.op.ndim_supp - 1) if len(components) == 1 else rv
        logs = [log_density_of(each, value) for each in components]
        logs = logs[0] if len(components) == 1 else pt.stack(logs, axis=-1)
        self._graphs = ReplayedGraphs(model, [logs + pt.log(weights)])
        self._is_atom = np.array([isinstance(x.owner.op, DiracDeltaRV) for x in components])
        self._is_atom &= rv.dtype.startswith("float")

    def probabilities(self, draws: Values) -> np.ndarray:
        (logs,) = self._graphs(draws)
        # No density has any mass at a point.
        is_on_atom = (self._is_atom & (logs > -np.inf)).any(axis=-1, keepdims=True)
        shares = softmax(np.where(is_on_atom & ~self._is_atom, -np.inf, logs), axis=-1)
        return shares.reshape(len(shares), -1, shares.shape[-1]).T


def _written_by_hand(density: Density) -> dict[str, Value]:
    """The terms whose graphs look like forward passes."""
    own = {rv.name: x for rv, x in density.observed.items() if is_custom(rv)}
    terms = {**density.potentials, **own}
    return {name: term for name, term in terms.items() if may_have_forward_pass([term])}


def may_have_chain(density: Density) -> bool:
    is_summed = any(isinstance(how, SummedChain) for how, _ in density.conditionals.values())
    return is_summed or bool(_written_by_hand(density))


def _read(model: pm.Model) -> Iterator[Latent]:
    has_terms = model.potentials or any(map(is_custom, model.observed_RVs))
    if has_terms or model.discrete_value_vars:
        density = marginal_density(model)
        yield from (_Variable(density, rv) for rv in density.conditionals)
        for name, term in _written_by_hand(density).items():
            trial = trial_points(density, ForwardSampler(density))[:, :2]
            if (forward := ForwardPass(density.space.point, term, trial)).k:
                yield _ByHand(density, name, forward)
    yield from (_Prior(model, rv) for rv in mixture_priors(model.free_RVs))


def latent_allocations(model: pm.Model) -> dict[str, Latent]:
    """By name, with any chains first."""
    return {each.name: each for each in sorted(_read(model), key=lambda each: not each.is_chain)}


class _Rows(Latent):
    """Those of an observed mixture's rows, for a caller that takes any allocations."""

    def __init__(self, name: str, log_terms: Callable[[Values], np.ndarray]) -> None:
        self.name, self._log_terms = name, log_terms

    def probabilities(self, draws: Values) -> np.ndarray:
        return softmax(self._log_terms(draws), axis=-1).T


def first_allocations(model: pm.Model) -> Latent | None:
    """A chain's states; or else those of the first observed mixture, or any others."""
    latent = next(iter(latent_allocations(model).values()), None)
    if latent is not None and (latent.is_chain or model.discrete_value_vars):
        return latent
    if structures := readable_mixtures(model):
        return _Rows(structures[0].name, partial(log_weighted_densities, model, structures[0]))
    if potentials := mixing_potentials(model):
        return _Rows(potentials[0].name, partial(log_terms_of_potential, model, potentials[0]))
    return latent
