"""The registry of readers, which recognise a family in a PyMC model, and ways to apply them."""

from collections.abc import Callable, Collection
from typing import Any

import pymc as pm

from pymc_mixml._pymc.graph.evaluate import RandomGraphError
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.graph.structure import Structure, find_mixtures, law_name
from pymc_mixml._pymc.recognition.context import Reader
from pymc_mixml._pymc.recognition.parse import parse_mixture
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

# By the name of the components' distribution. Each family adds its own.
READERS: dict[str, list[Reader]] = {}


def reads(*laws: str) -> Callable[[Reader], Reader]:
    """Register a reader for components with these distributions."""

    def register(reader: Reader) -> Reader:
        for law in laws:
            READERS.setdefault(law, []).append(reader)
        return reader

    return register


def readers_for(structure: Structure) -> list[Reader]:
    law, *others = {law_name(component) for component in structure.components}
    return [] if others else READERS.get(law, [])


def read_mixture(
    model: pm.Model, structure: Structure, only: Collection[Any] | None = None, whole: bool = False
) -> ParsedModel:
    """`parse_mixture`, with the readers that are registered for these components."""
    return parse_mixture(model, structure, readers_for(structure), only, whole)


def as_built(model: pm.Model, with_covariates: bool = False) -> ParsedModel | None:
    """The arrays of a model with subjects, from the `Problem` that built it.

    The plain samplers cannot take weights that depend on covariates, so those come only on request.
    """
    for rv in model.observed_RVs:
        problem = getattr(rv.tag, "problem", None)
        if problem is not None and (with_covariates or problem.covariates is None):
            return problem.parsed(model)
    return None


def parse_whole_model(model: pm.Model) -> ParsedModel:
    """Raises NotRecognised, with each reader's reason as a note, unless the kernels cover it all.

    A plain distribution counts as one component.
    """
    if (parsed := as_built(model)) is not None:
        return parsed
    if len(model.observed_RVs) != 1 or model.potentials:
        raise NotRecognised("it has a Potential, or not exactly one observed variable")
    (structure,) = find_mixtures(model) or [Structure.plain(model.observed_RVs[0])]
    is_plain = structure.allocation is None and structure.components == (structure.observed,)
    if structure.has_gaps or (is_plain and not readers_for(structure)):
        raise NotRecognised("it has missing values, or a distribution that no family reads")
    return read_mixture(model, structure, whole=True)


def read_whole_model(model: pm.Model) -> ParsedModel | None:
    try:
        return parse_whole_model(model)
    except (NotRecognised, RandomGraphError):
        return None
