"""Refuse models and data that have no answer, before any work is done."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.mixture import MixtureRV

from pymc_mixml._core.compat import is_model
from pymc_mixml._core.validation import check_counts, check_finite, check_whole
from pymc_mixml._pymc.graph.evaluate import evaluate
from pymc_mixml._pymc.graph.gaps import takes_gaps
from pymc_mixml._pymc.graph.structure import (
    free_parents,
    law_name,
    observations,
    parameters_of,
    unnamed_parts,
)

_COUNTS = {"poisson", "binomial", "negative_binomial", "multinomial", "bernoulli"}
# Positions of the parameters that must be positive for the prior to be proper.
_POSITIVE_PARAMETERS = {
    "gamma": (0, 1),
    "invgamma": (0, 1),
    "beta": (0, 1),
    "dirichlet": (0,),
    "exponential": (0,),
    "normal": (1,),
    "halfnormal": (1,),
    "lognormal": (1,),
    "halfcauchy": (0,),
}


def resolve_model(model: pm.Model | None) -> pm.Model:
    if model is not None and not is_model(model):
        raise TypeError(f"model must be a pm.Model; got {type(model).__name__}.")
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise TypeError(
            "No model was given. Pass model=..., or call inside `with model:`."
        ) from None
    # PyMC 5's sample_posterior_predictive lists the observed variables in the model a second time,
    # after which its log density counts the data twice. This undoes that.
    if len(set(model.observed_RVs)) < len(model.observed_RVs):
        list.__setitem__(model.observed_RVs, slice(None), dict.fromkeys(model.observed_RVs))
    return model


def check_model(model: pm.Model) -> None:
    if not model.observed_RVs and not model.potentials:
        raise ValueError("The model has no observed variable. Give the data with observed=...")
    data = observations(model)
    for rv in model.free_RVs:
        _check_proper(model, rv, data)
    for rv, values in data.items():
        label = f"The observed variable {rv.name!r}"
        if values.size == 0:
            raise ValueError(f"{label} is empty. Pass at least one observation.")
        check_finite(
            np.nan_to_num(values, posinf=np.inf, neginf=np.inf) if takes_gaps(rv) else values, label
        )
        if values.dtype.kind == "i" and np.any(np.abs(values.astype(float)) > 9e18):
            raise ValueError(f"{label} has NaN or infinite values. Drop or fill those rows.")
        laws = rv.owner.inputs[2:] if isinstance(rv.owner.op, MixtureRV) else [rv]
        are_counts = all(law_name(law) in _COUNTS for law in laws)
        if are_counts or rv.dtype.startswith(("int", "uint")):
            check = check_counts if are_counts else check_whole
            check(values, label)
            source = model.rvs_to_values[rv]
            if source.owner is not None and len(source.owner.inputs) == 1:
                # PyMC casts a pm.Data of floats to integers without a word.
                check(evaluate(source.owner.inputs)[0], label)


def _check_proper(model: pm.Model, rv: Any, data: Mapping[Any, np.ndarray]) -> None:
    name = law_name(rv)
    improper = any(isinstance(part.op, pm.Flat | pm.HalfFlat) for part in unnamed_parts(model, rv))
    if (name == "uniform" or name in _POSITIVE_PARAMETERS) and not free_parents(
        model, rv.owner.inputs
    ):
        values = evaluate(parameters_of(rv), data)
        improper |= not all(np.isfinite(value).all() for value in values) or any(
            np.any(values[position] <= 0) for position in _POSITIVE_PARAMETERS.get(name, ())
        )
    if improper:
        raise ValueError(
            f"The prior of {rv.name!r} is improper, so the evidence is undefined and an empty "
            "component has no posterior. Give it a proper prior, such as a wide Normal or "
            "HalfNormal with finite, positive parameters."
        )


def check_no_missing_values(model: pm.Model) -> None:
    for rv in model.free_RVs:
        if rv.name.endswith("_unobserved"):
            raise ValueError(
                f"The observed variable {rv.name.removesuffix('_unobserved')!r} has missing (NaN) "
                "values. Drop those rows, or sample with mx.sample, which imputes them."
            )
