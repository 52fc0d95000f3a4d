"""A model with its draws, and the data that they describe."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.netcdf import with_legal_names
from pymc_mixml._core.results import flattened, labels_along
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.density import marginal_density
from pymc_mixml._pymc.density.latent import Latent, latent_allocations
from pymc_mixml._pymc.density.scales import Dequantised
from pymc_mixml._pymc.density.symmetry.crossed import symmetry_of_draws
from pymc_mixml._pymc.density.symmetry.search import Block
from pymc_mixml._pymc.density.symmetry.variables import Symmetry, find_symmetry
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.components import (
    allocates_rows,
    mixing_potentials,
    observed_values,
    readable_mixtures,
)
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.structure import Structure, is_allocation
from pymc_mixml._pymc.recognition.draws import checked_posterior
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._pymc.recognition.verify import misread_at
from pymc_mixml._workflow.selection import Groups
from pymc_mixml.families._categories.items import Categories
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._readers import read_whole_model
from pymc_mixml.families._rows import RowsRV

# What `sample` calls the allocations of a model that has no variable for them.
ALLOCATION = "allocation"


@dataclass(frozen=True, eq=False)
class Fit:
    model: pm.Model
    groups: Groups
    # The free variables, each (chain * draw, ...).
    values: dict[str, np.ndarray]
    # The observed variable of interest, if the model has several mixtures.
    var_name: str | None = None
    # The model stands for K=1 and is written as a plain distribution.
    plain: bool = False
    # For new rows, values in place of the model's ``pm.Data``.
    given: dict[str, np.ndarray] = field(default_factory=dict)
    # The parsed model, if it was just built from a stored family and need not be checked again.
    built: ParsedModel | None = None

    @classmethod
    def of(
        cls, groups: Groups, model: Any, var_name: str | None = None, same_data: bool = True
    ) -> "Fit":
        if model is None and "family" in groups and "posterior" in groups:
            model = Problem.from_groups(groups).model(groups["posterior"].sizes["component"])
        model = with_allocations(resolve_model(model))
        if "posterior" in groups:
            known = {*model.named_vars, *model.coords}
            groups = {**groups, "posterior": with_legal_names(groups["posterior"], known)}
        # Recorded densities are not compared: under an asymmetric prior they depend on the labels.
        kept = ("posterior", "observed_data", "constant_data") if same_data else ("posterior",)
        posterior = checked_posterior(model, {n: groups[n] for n in kept if n in groups})
        return cls(model, groups, {n: flattened(x) for n, x in posterior.items()}, var_name)

    @property
    def posterior(self) -> xr.Dataset:
        return self.groups["posterior"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def thinned(self, count: int | None) -> "Fit":
        """About so many of the draws, evenly from every chain."""
        if count is None or count >= self.size:
            return self
        kept = evenly(self.shape[1], -(-count // self.shape[0]))
        flat = np.arange(self.size).reshape(self.shape)[:, kept].ravel()
        groups = {**self.groups, "posterior": self.posterior.isel(draw=kept)}
        return replace(self, groups=groups, values={n: x[flat] for n, x in self.values.items()})

    def take(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        # Without variables, something must still tell how many draws there are.
        return {name: x[draws] for name, x in self.values.items()} or {"": draws}

    @cached_property
    def symmetry(self) -> Symmetry | None:
        if self.built is not None:
            dims = self.model.named_vars_to_dims
            own = [name for name in self.values if "component" in dims.get(name, ())]
            blocks = tuple(Block((name,), dims[name].index("component"), "plain") for name in own)
            return Symmetry(self.built.mixture.k, blocks, exchangeable=True)
        found = find_symmetry(self.model)
        if (
            found is None
            and self.discrete_names
            and marginal_density(self.model).space.on_scale(Dequantised)
        ):
            return symmetry_of_draws(self.model, self.take(evenly(self.size, 3)))
        return found

    @cached_property
    def parsed(self) -> ParsedModel | None:
        """The model as arrays, if the fast kernels cover all of it."""
        if (parsed := self.built or read_whole_model(self.model)) is None:
            return None
        some = evenly(self.size, 128)
        draws = parsed.binding.from_variables(self.take(some), some.shape)
        return None if misread_at(parsed, draws) else parsed

    @cached_property
    def mixtures(self) -> list[Structure]:
        model = self.model
        if self.built is not None:
            return [self.built.structure]
        if self.plain:
            return list(map(Structure.plain, model.observed_RVs))
        return [each for each in readable_mixtures(model) if not self._is_chain(each)]

    def _is_chain(self, structure: Structure) -> bool:
        """The last sum of a forward pass only looks like a mixture, and so do tied allocations."""
        if structure.allocation is not None and self.model.potentials:
            latent = self._latents.get(structure.allocation.name)
            return latent is not None and latent.is_chain
        return structure.is_implicit and structure.name in self._latents

    @cached_property
    def _latents(self) -> dict[str, Latent]:
        return latent_allocations(self.model)

    @cached_property
    def latent(self) -> Latent | None:
        """The allocations of interest, unless an observed mixture or the draws have them."""
        names, wanted = set(self.mixture_names), self.var_name
        is_plain = not (self.model.potentials or self.discrete_names)
        if self.built is not None or (names and is_plain and wanted in (None, *names)):
            return None
        if self.problem is not None and self.problem.subjects is not None and wanted is None:
            return self._latents.get(ALLOCATION)
        if wanted in self.discrete_names and wanted not in self._latents:
            return None
        latent = self._latents.get(wanted or "") or next(iter(self._latents.values()), None)
        if latent is None or latent.is_chain:
            return latent
        if latent.name in self.discrete_names and latent.name in self.values:
            return None
        is_default = wanted is None and not (self.potentials or self.allocated_by_row)
        return latent if is_default or wanted == latent.name else None

    @property
    def mixture_names(self) -> list[str]:
        return [structure.name for structure in self.mixtures]

    @cached_property
    def structure(self) -> Structure:
        by_name = dict(zip(self.mixture_names, self.mixtures, strict=True))
        if not by_name:
            raise ValueError(self._why_unreadable())
        if self.var_name is None and len(by_name) == 1:
            return self.mixtures[0]
        if self.var_name not in by_name:
            raise ValueError(
                f"The model's observed mixtures are {list(by_name)}. Choose one with var_name=."
            )
        return by_name[self.var_name]

    @cached_property
    def allocated_by_row(self) -> list[str]:
        """The mixtures in which each row has an allocation of its own, explicit or summed out."""
        first = {self.model[name]: x[0] for name, x in self.values.items()}
        return [each.name for each in self.mixtures if allocates_rows(self.model, each, first)]

    def check_allocated_by_row(self) -> None:
        if self.name not in self.allocated_by_row:
            raise ValueError(self._why_unreadable())

    @cached_property
    def potentials(self) -> list[Any]:
        """The Potentials in which a mixture is written by hand."""
        return mixing_potentials(self.model)

    @property
    def discrete_names(self) -> list[str]:
        """The free variables that may be allocations, the largest first."""
        found = filter(is_allocation, self.model.free_RVs)
        return [
            rv.name for rv in sorted(found, key=lambda rv: -np.size(self.values.get(rv.name, 0)))
        ]

    def _why_unreadable(self) -> str:
        model = self.model
        if self.latent is not None and self.latent.is_chain:
            return (
                f"The states of {self.latent.name!r} form a Markov chain, so a row has no density "
                "of its own. Use mx.membership on the model's own data, and "
                "pm.sample_posterior_predictive for predictions."
            )
        if self.potentials or (model.potentials and not model.observed_RVs):
            names = [potential.name for potential in self.potentials or model.potentials]
            return (
                f"The data are inside the Potentials {names}, so their density cannot be taken at "
                "other values. Make them the observed= of a pm.Mixture, or of a pm.CustomDist "
                "whose logp is a pm.math.logsumexp over the components."
            )
        names = [rv.name for rv in model.observed_RVs]
        if self.discrete_names:
            return (
                f"The rows of {names} do not each take a component from one vector of "
                f"allocations, so {self.discrete_names} give them no density of their own. "
                "Use pm.sample_posterior_predictive for predictions."
            )
        return (
            f"No components can be read from {names}: there is no pm.Mixture, no allocation, and "
            "no pm.math.logsumexp over components in the log density. Write the mixture in one of "
            "these ways."
        )

    @property
    def name(self) -> str:
        return self.structure.name

    @cached_property
    def data(self) -> np.ndarray:
        """(n,) or (n, columns), with NaN where an entry is missing."""
        data, structure = observed_values(self.model, self.structure), self.structure
        if structure.allocation is not None:
            return data if data.ndim == 1 else data.reshape(len(data), -1)
        is_table = structure.components[0].owner.op.ndim_supp > 0
        return data.reshape(-1, data.shape[-1]) if is_table else data.ravel()

    @property
    def discrete(self) -> bool:
        if isinstance(op := self.structure.components[0].owner.op, RowsRV):
            return "mu" not in op.parts
        return not self.structure.observed.dtype.startswith("float")

    def labels_of(self, name: str, axis: int, length: int) -> list[Any]:
        """The model's coordinates along one axis of a variable, or else positions."""
        dims = self.model.named_vars_to_dims.get(name)
        labels = labels_along(self.model, dims[axis] if dims else None, length)
        return labels if isinstance(labels, list) else labels.tolist()

    @property
    def columns(self) -> list[Any]:
        return self.labels_of(self.name, -1, self.data.shape[1]) if self.data.ndim == 2 else []

    @property
    def categories(self) -> list[Categories]:
        """For each column, the categories that its codes stand for, if any."""
        return self.problem.categories if self.problem else [()] * max(len(self.columns), 1)

    @cached_property
    def problem(self) -> Problem | None:
        """The data and family from which the model was built, if it was."""
        return Problem.behind(self.model)
