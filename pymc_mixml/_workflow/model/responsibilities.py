"""Responsibilities and log terms, as in `_workflow/responsibilities.py`, for any model."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mixml._conjugate.draws.labels import responsibilities, sample_of_rows
from pymc_mixml._core.results import flattened
from pymc_mixml._pymc.density.latent import Latent
from pymc_mixml._pymc.graph.components import (
    central_values,
    log_terms_of_potential,
    log_weighted_densities,
    observed_values,
    row_data_of,
)
from pymc_mixml._pymc.graph.structure import (
    count_levels,
    free_parents,
    is_discrete,
    normal_margin,
)
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._workflow.model.fit import ALLOCATION, Fit
from pymc_mixml._workflow.responsibilities import Responsibilities, normalised

# Elements in one piece: enough to pay for tracing the graph.
_TRACED = 2**21
# The pivot of a parsed model is matched on so many rows.
_MATCHED_ROWS = 1000


def log_terms(
    fit: Fit, values: np.ndarray | None = None, columns: list[int] | None = None
) -> Responsibilities:
    """log(weight x density) at the model's data or at new values, for any mixture.

    With ``columns``, the others of a multivariate normal are integrated out.
    """
    if values is None and not fit.mixtures and fit.potentials:
        return _in_potential(fit)
    structure = fit.structure if columns is None else normal_margin(fit.structure, columns)
    if values is not None and values.shape == fit.data.shape and not fit.given:
        values = values.reshape(observed_values(fit.model, structure).shape)

    def at(draws: np.ndarray) -> np.ndarray:
        return log_weighted_densities(fit.model, structure, fit.take(draws), values, fit.given).mT

    _, k, n = at(np.arange(1)).shape
    return Responsibilities(k, n, at, _TRACED, fit.name)


def _in_potential(fit: Fit) -> Responsibilities:
    named = [each for each in fit.potentials if fit.var_name in (None, each.name)]
    if len(named) != 1:
        names = [each.name for each in fit.potentials]
        raise ValueError(
            f"The model's mixtures are the Potentials {names}. Choose one with var_name=."
        )

    def at(draws: np.ndarray) -> np.ndarray:
        return log_terms_of_potential(fit.model, named[0], fit.take(draws)).mT

    _, k, n = at(np.arange(1)).shape
    return Responsibilities(k, n, at, _TRACED, named[0].name)


def _recognised_log_terms(fit: Fit, parsed: ParsedModel) -> Responsibilities:
    """The same at the model's data, up to a term for each row, as one matrix product."""
    mixture = parsed.mixture
    natural = mixture.natural(parsed.binding.from_variables(fit.values, (fit.size,)))
    return Responsibilities(
        mixture.k, mixture.n, lambda s: mixture.log_terms(natural[s]), name=fit.name
    )


def stored_allocations(fit: Fit) -> Responsibilities | None:
    """Indicators of the sampled allocations, if the draws have any."""
    explicit = [s.allocation.name for s in fit.mixtures if s.allocation is not None]
    blocks = fit.symmetry.blocks if fit.symmetry else ()
    names = [*explicit, *(block.names[0] for block in blocks if block.kind == "allocation")]
    if ALLOCATION not in fit.model.named_vars:
        names.append(ALLOCATION)
    names += fit.discrete_names
    for name in [name for name in names if name == fit.var_name] or names:
        if name in fit.posterior:
            labels = flattened(fit.posterior[name]).reshape(fit.size, 1, -1)
            return _indicators(labels, _levels(fit, name, labels), name)
    return None


def _levels(fit: Fit, name: str, labels: np.ndarray) -> int:
    if name in fit.discrete_names:
        return count_levels(fit.model[name], central_values(fit.model))
    return max(int(labels.max()) + 1, fit.symmetry.k if fit.symmetry else 0)


def _indicators(labels: np.ndarray, k: int, name: str) -> Responsibilities:
    each = np.arange(k)[:, None]
    return Responsibilities(
        int(k), labels.shape[-1], lambda s: (labels[s] == each).astype(float), name=name
    )


def rows_are_separate(fit: Fit) -> bool:
    """Whether, given the parameters, each row of the data alone decides its own allocation."""
    if not fit.mixtures or fit.var_name in fit.discrete_names or fit.latent is not None:
        return False
    allocation, model = fit.mixtures[0].allocation, fit.model
    if allocation is None:
        return True
    if any(
        is_discrete(rv) and rv is not allocation
        for rv in free_parents(model, fit.mixtures[0].observed.owner.inputs)
    ):
        return False
    uses = [rv.owner.inputs for rv in model.basic_RVs] + [[term] for term in model.potentials]
    if sum(allocation in free_parents(model, inputs) for inputs in uses) > 1:
        return False
    return fit.mixtures[0].name in fit.allocated_by_row


def _of_latent(fit: Fit, latent: Latent) -> Responsibilities:
    def at(draws: np.ndarray) -> np.ndarray:
        return np.moveaxis(latent.probabilities(fit.take(draws)), -1, 0)

    def paths(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return latent.draw(fit.take(draws), rng).T

    _, k, n = at(np.arange(1)).shape
    return Responsibilities(k, n, at, _TRACED // k, latent.name, paths if latent.is_chain else None)


def probabilities(fit: Fit) -> Responsibilities:
    """The probability of each allocation given each draw: exact where it can be, else 0 or 1."""
    if fit.latent is not None:
        return _of_latent(fit, fit.latent)
    if not rows_are_separate(fit):
        if (stored := stored_allocations(fit)) is not None:
            return stored
        if fit.discrete_names and not fit.potentials:
            raise ValueError(
                f"The draws lack the allocations {fit.discrete_names}, and no single row decides "
                "one. Keep them when sampling: leave out allocations=False and var_names=."
            )
    parsed = fit.parsed
    return normalised(log_terms(fit) if parsed is None else _recognised_log_terms(fit, parsed))


def for_users_rows(fit: Fit, table: Responsibilities) -> tuple[Responsibilities, Any]:
    """With one column for each row that the user gave, whatever its weight; and their labels."""
    if fit.problem is not None and fit.problem.series is not None and table.paths is not None:
        times, at_times, paths = fit.problem.series.times, table.at, table.paths
        table = replace(
            table,
            at=lambda s: at_times(s)[..., times],
            paths=lambda s, rng: paths(s, rng)[:, times],
        )
        return table, fit.problem.origin.index
    if fit.problem is None or table.n != len(fit.problem.data.values):
        return table, fit.labels_of(table.name, 0, table.n)
    index, frequency, left_out, *_ = fit.problem.origin
    if np.all(frequency == 1):
        return table, index
    copies, others = np.maximum(np.cumsum(frequency) - 1, 0), None
    if left_out:
        own, values = row_data_of(fit.model, fit.structure), left_out["y"].copy()
        given = {name: x for name, x in left_out.items() if name in own}
        for name, x in given.items():
            values[np.isnan(x).any(axis=1)] = np.nan
            given[name] = np.nan_to_num(x).reshape(-1, *own[name].shape[1:]).astype(own[name].dtype)
        others = normalised(log_terms(replace(fit, given=given), values))

    def at(draws: np.ndarray) -> np.ndarray:
        found = table.at(draws)[..., copies]
        if others is not None:
            found[..., frequency == 0] = others.at(draws)
        return found

    piece = max(table.piece, _TRACED * bool(left_out)) * len(index) // max(table.n, len(index))
    return replace(table, n=len(index), at=at, piece=piece), index


def for_matching(fit: Fit, pivot: int) -> tuple[Responsibilities, np.ndarray]:
    """Those of the components that change places, on rows that each stand for so many."""
    if (parsed := fit.parsed) is None:
        table = of_alike(fit, probabilities(fit))
        return table, np.ones(table.n)
    draws = parsed.binding.from_variables(fit.values, (fit.size,))
    some, weights = sample_of_rows(parsed.mixture, draws.take(pivot), _MATCHED_ROWS)
    table = Responsibilities(some.k, some.n, lambda s: responsibilities(some, draws.take(s)))
    return of_alike(fit, table), weights


def of_alike(fit: Fit, table: Responsibilities) -> Responsibilities:
    """The components that a change of labels moves, if the table has others."""
    if fit.symmetry is None or (members := fit.symmetry.members) is None:
        return table
    return replace(table, k=len(members), at=lambda draws: table.at(draws)[:, list(members)])


def follow_labels(fit: Fit) -> bool:
    """Whether there are allocation probabilities for the components that change places."""
    assert fit.symmetry is not None
    first, cycle = np.arange(1), np.roll(np.arange(fit.symmetry.k), 1)
    moved = replace(fit, values=fit.symmetry.permute(fit.take(first), cycle[None]))
    if (latent := fit.latent) is not None:
        before, after = (of_alike(fit, _of_latent(x, latent)).at(first)[0] for x in (fit, moved))
        return len(before) == len(cycle) and np.allclose(after, before[cycle], 1e-5, 1e-5)
    if not rows_are_separate(fit) and (stored := stored_allocations(fit)) is not None:
        return stored.name in fit.symmetry.names or stored.name == ALLOCATION
    if fit.parsed is not None or not (rows_are_separate(fit) or len(fit.potentials) == 1):
        return fit.parsed is not None
    before, after = (of_alike(fit, log_terms(each)).at(first)[0] for each in (fit, moved))
    return len(before) == len(cycle) and np.allclose(after, before[cycle], 1e-5, 1e-5)
