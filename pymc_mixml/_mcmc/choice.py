"""Choose a model's sampler: closed-form kernels if they suffice, else slice-within-Gibbs."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.mixture import MixtureRV

from pymc_mixml._mcmc.slice_gibbs.sampler import Sampler
from pymc_mixml._pymc.density.density import marginal_density
from pymc_mixml._pymc.density.latent import may_have_chain
from pymc_mixml._pymc.graph.checks import check_model
from pymc_mixml._pymc.graph.components import mixing_potentials, readable_mixtures
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.graph.structure import find_mixtures, is_discrete, with_ancestors
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml.families._readers import as_built, read_mixture


def _has_forward_pass(model: pm.Model) -> bool:
    return bool(model.potentials) and may_have_chain(marginal_density(model))


def mixture_variables(model: pm.Model) -> list[Any]:
    """The free variables that the model's mixtures rest on, or an error if it has none."""
    terms = [each.observed for each in find_mixtures(model) or readable_mixtures(model)]
    latent = [rv for rv in model.free_RVs if is_discrete(rv) or isinstance(rv.owner.op, MixtureRV)]
    if not (terms or latent or mixing_potentials(model) or _has_forward_pass(model)):
        names = ", ".join(repr(term.name) for term in (*model.observed_RVs, *model.potentials))
        raise ValueError(
            f"The model has no mixture: {names} has no pm.Mixture, no discrete allocations and no "
            "pm.math.logsumexp over components. Write it with one of these, or use pm.sample."
        )
    # Imputed values and the like hang from the mixture, and are drawn with it.
    imputed = [rv for rv in model.free_RVs if any(rv in term.owner.outputs for term in terms)]
    return with_ancestors(model, [*terms, *imputed]) if terms else list(model.free_RVs)


def parse_for_kernels(model: pm.Model, only: Collection[Any] | None = None) -> ParsedModel | None:
    """As much of the first mixture as has closed-form kernels, if any of it has."""
    if (parsed := as_built(model)) is not None and set(parsed.owned) <= set(only or parsed.owned):
        return parsed
    structures = find_mixtures(model)
    if not structures or any(rv.name.endswith("_unobserved") for rv in model.free_RVs):
        return None
    try:
        parsed = read_mixture(model, structures[0], only)
    except NotRecognised:
        return None
    return parsed if parsed.owned else None


def choose_sampler(
    model: pm.Model,
    asked: Collection[Any] | None,
    rng: np.random.Generator,
    cores: int = 1,
    takes_all: bool = False,
) -> ParsedModel | Sampler:
    """One for the variables asked for, or else for as many of the mixtures' as can be had.

    With ``takes_all``, the slice sampler also takes the model's other variables.
    """
    check_model(model)
    wanted = mixture_variables(model)
    if not model.free_RVs:
        raise ValueError("The model has no free variable to sample. Give some parameter a prior.")
    wanted = list(asked or wanted)
    parsed = parse_for_kernels(model, asked)
    missing = [rv.name for rv in wanted if parsed is None or rv not in parsed.owned]
    if parsed is not None and not missing:
        return parsed
    try:
        return Sampler(model, rng, cores, None if takes_all else wanted)
    except NotRecognised as reason:
        if parsed is not None and asked is None:
            return parsed
        raise NoSampler(
            f"MixtureGibbs has no kernel for {missing}, because {reason}. Use pm.sample with its "
            "default steps or with mx.TemperedMetropolis(), or leave them out of vars=."
        ) from None


class NoSampler(ValueError):
    """Neither the kernels nor the slice sampler can take the variables."""
