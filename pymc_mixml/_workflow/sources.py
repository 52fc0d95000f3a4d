"""From whatever the user passes, a result or draws, to a `Fitted`.

The draws that a result keeps serve as they are, if they are enough and beyond doubt. Otherwise
`sampling` makes more, by the result's own seed. Nothing is remembered between calls.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixml._conjugate.draws.labels import relabelled
from pymc_mixml._core.compat import groups_of, is_model, with_model
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.draws import capacity, stored_draws
from pymc_mixml._core.estimate import Settings, StoredDraws
from pymc_mixml._core.results import flattened, labelled
from pymc_mixml._core.runtime import RandomSeed, progress, resolve_cores
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._mcmc.runs import Request
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.recognition.draws import check_same_data
from pymc_mixml._workflow.conclusions.result import is_related
from pymc_mixml._workflow.family.fitted import FamilyFit
from pymc_mixml._workflow.family.series import SeriesFit
from pymc_mixml._workflow.family.subjects import SubjectFit
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml._workflow.model.fitted import ModelFit
from pymc_mixml._workflow.model.subjects import SubjectModelFit
from pymc_mixml._workflow.relabel import identified
from pymc_mixml._workflow.sampling import by_kernels, numbered_along_data, sample_at, seed_of
from pymc_mixml._workflow.selection import (
    Groups,
    best_k,
    is_selection,
    method_of,
    names_in,
    probability_of_k,
    warn_if_doubtful,
)
from pymc_mixml.families._problem import Problem

# By default, so many kept draws are enough. For a K that is only part of an average, fewer are.
_ENOUGH, _ENOUGH_FOR_PART = 200, 50
# If more must be made: as many as take so many nominal seconds, up to so many.
_SECONDS, _MOST_MADE = 2.0, 2000
_CHAINS, _TUNE = 8, 500
# The least probable K are left out of an average until they would add up to this.
_NEGLIGIBLE = 1e-4
# A K with less of an average than this is taken as it was kept, in doubt or not.
_MINOR = 0.05

# Fits with their posterior probabilities.
Ensemble = list[tuple[Fitted, float]]


def family_fit(
    problem: Problem, k: int, values: dict[str, np.ndarray], verdict: Verdict, cores: int
) -> FamilyFit:
    kind = FamilyFit
    if problem.series is not None and k > 1:
        kind = SeriesFit
    elif problem.subjects is not None or problem.covariates is not None:
        kind = SubjectFit
    return kind(problem, k, values, verdict, cores)


def _as_one_draw(groups: dict[str, xr.Dataset]) -> Groups:
    """The best mode of a result of `em`, as a posterior that needs no relabelling."""
    estimate = groups["estimate"]
    best = estimate.isel(mode=0, drop=True) if "mode" in estimate.dims else estimate
    posterior = best.expand_dims(chain=[0], draw=[0])
    return groups | {"posterior": posterior, "relabel": xr.Dataset()}


@dataclass(frozen=True)
class Source:
    """The arguments that the workflow's functions share."""

    groups: Groups
    model: Any
    k: int | None
    draws: int | None
    cores: int
    var_name: str | None
    random_seed: RandomSeed
    progressbar: bool

    @classmethod
    def of(
        cls,
        idata: Any,
        model: Any = None,
        k: int | None = None,
        draws: int | None = None,
        cores: int | None = None,
        var_name: str | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> "Source":
        idata, model = with_model(idata, model)
        groups: Groups = groups_of(idata)
        if "em" in groups and "estimate" in groups:
            groups = _as_one_draw(dict(groups))
        if k is not None and not is_selection(groups):
            raise ValueError("k= chooses within a result of mx.select. Leave it out for draws.")
        draws = None if draws is None else check_positive_integer(draws, "draws")
        return cls(
            groups, model, k, draws, resolve_cores(cores), var_name, random_seed, progressbar
        )

    @property
    def is_over_k(self) -> bool:
        """Whether a density is to be averaged over K."""
        return is_selection(self.groups) and self.k is None

    def fitted(self, same_data: bool = True, least: int = _ENOUGH) -> Fitted:
        """With stable labels. Unless ``draws`` was given, a result yields at ``least`` so many.

        Without ``same_data``, the model may hold other data than the draws were made with.
        """
        if is_related(self.groups):
            raise ValueError(
                "A result of mx.relate serves mx.summary and mx.plot_relate alone. Pass the result "
                "that it was made from."
            )
        if is_selection(self.groups):
            found = self._at(best_k(self.groups, self.k), least, True)
        else:
            found = self._of_draws(same_data, True)
        names = names_in(self.groups)
        found.names = names if names and len(names) == found.k else {}
        found.is_point = "em" in self.groups
        found.verdict.announce()
        return found

    def ensemble(self) -> Ensemble:
        """The fits to average a density over, with any labels: one, or one for each K."""
        if not is_selection(self.groups):
            fits: Ensemble = [(self._of_draws(False, False), 1.0)]
        elif self.k is not None:
            fits = [(self._at(best_k(self.groups, self.k), _ENOUGH, False), 1.0)]
        else:
            warn_if_doubtful(self.groups)
            probability = probability_of_k(self.groups).sort_values()
            probability = probability[probability.cumsum() > _NEGLIGIBLE]
            fits = [self._part(*pair) for pair in (probability / probability.sum())[::-1].items()]
        verdict_of(fits).announce()
        return fits

    def _part(self, k: int, weight: float) -> tuple[Fitted, float]:
        draws = self.draws and max(1, round(self.draws * weight))
        least = max(_ENOUGH_FOR_PART, round(_ENOUGH * weight)) if weight >= _MINOR else 0
        return replace(self, draws=draws)._at(int(k), least, False), weight

    def _problem(self) -> Problem | None:
        has_own = self.model is None and "family" in self.groups
        return Problem.from_groups(self.groups) if has_own else None

    def _is_usable(self, stored: StoredDraws | None, least: int) -> bool:
        """If no ``least`` is wanted, doubts do not count either."""
        if stored is None or (least and stored.verdict.codes):
            return False
        return stored.size >= (self.draws or least)

    def _thinned(self, values: dict[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
        if self.draws is None or self.draws >= size:
            return values
        return {name: x[evenly(size, self.draws)] for name, x in values.items()}

    def _at(self, k: int, least: int, needs_labels: bool) -> Fitted:
        problem, stored = self._problem(), stored_draws(self.groups, k)
        is_usable = self._is_usable(stored, least)
        has_arrays = problem is not None and problem.has_kernels and self.var_name in (None, "y")
        if problem is not None and problem.series is not None and k > 1:
            # Only the chain's kernels keep its draws relabelled, and only a model can make more.
            has_arrays &= is_usable and method_of(self.groups, k) == "smc"
        if problem is not None and has_arrays:
            if stored is None or not is_usable:
                stored = self._made(problem, k, stored, least)
            values = self._thinned(stored.values, stored.size)
            return family_fit(problem, k, values, stored.verdict, self.cores)
        if problem is not None and stored is not None and is_usable:
            model = problem.model(k)
            values = {name: x[None] for name, x in stored.values.items()}
            posterior = labelled(values, model, ("chain", "draw"))
            fit = Fit.of({"posterior": posterior}, model, self.var_name)
        else:
            count = self.draws or max(least, _MOST_MADE if least >= _ENOUGH else 2 * _ENOUGH)
            request = Request(
                -(-count // _CHAINS), _TUNE, _CHAINS, None, None, None, self.cores, False
            )
            seed = seed_of(self.groups, self.random_seed)
            with progress("Sampling", None, self.progressbar):
                fit = sample_at(self.groups, k, self.model, request, seed, self.var_name)
        return self._of_fit(numbered_along_data(fit) if needs_labels else fit)

    def _of_fit(self, fit: Fit) -> Fitted:
        """As arrays, if the model is a family's and nothing else."""
        problem, found, kind = fit.problem, None, ModelFit
        if problem is not None and problem.is_all_of(fit.model):
            found = self._as_family(problem, fit.posterior)
            if problem.subjects is not None and fit.latent is not None:
                kind = SubjectModelFit
        return found or kind(fit.thinned(self.draws), self.cores)

    def _made(
        self, problem: Problem, k: int, stored: StoredDraws | None, least: int
    ) -> StoredDraws:
        """More draws of a family with kernels, numbered as the kept ones are."""
        mixture = problem.mixture(k)
        binding, room = problem.binding(mixture), 16 * capacity(k * mixture.n_statistics)
        usual = int(np.clip(_SECONDS / mixture.sweep_cost, _ENOUGH, max(least, _MOST_MADE)))
        count = self.draws or min(usual, room)
        rng = np.random.default_rng([seed_of(self.groups, self.random_seed), k])
        with progress("Sampling", None, self.progressbar):
            settings = Settings(rng, cores=self.cores)
            found, kept = by_kernels(self.groups, stored, mixture, binding, count, settings)
        values = binding.to_variables(relabelled(mixture, found.run.draws, kept))
        return StoredDraws(values, count, Verdict.of(found.doubts), k)

    def _of_draws(self, same_data: bool, needs_labels: bool) -> Fitted:
        groups = self.groups
        is_labelled = "relabel" in groups or not needs_labels
        if is_labelled and (found := self._of_own_family(same_data)) is not None:
            return found
        # Relabelling reads the data, so draws that still need it must come with their own.
        fit = Fit.of(groups, self.model, self.var_name, same_data or not is_labelled)
        return self._of_fit(fit if is_labelled else identified(fit))

    def _of_own_family(self, same_data: bool) -> Fitted | None:
        """Draws from `posterior` for data, which need no model, whether or not it came too."""
        if "family" not in self.groups or "posterior" not in self.groups:
            return None
        problem = self._problem()
        if problem is None and is_model(self.model):
            problem = Problem.behind(self.model)
            problem = problem if problem and problem.is_all_of(self.model) else None
            if problem is not None and same_data:
                check_same_data(self.model, self.groups)
        return None if problem is None else self._as_family(problem, self.groups["posterior"])

    def _as_family(self, problem: Problem, posterior: Any) -> Fitted | None:
        """None unless the family has kernels, and the draws are whole draws of its variables."""
        if not problem.family._has_kernels() or self.var_name not in (None, "y"):
            return None
        k = posterior.sizes.get("component", 0)
        names = problem.variable_names(k) if k else ["component"]
        if not all(
            name in posterior and {"chain", "draw"} <= set(posterior[name].dims) for name in names
        ):
            return None
        values = {name: flattened(posterior[name]) for name in names}
        if not all(x.size and np.isfinite(x).all() for x in values.values()):
            return None
        values = self._thinned(values, len(values[names[0]]))
        return family_fit(problem, k, values, Verdict.recorded_in(posterior), self.cores)


def verdict_of(fits: Ensemble) -> Verdict:
    """That of the most probable fit in doubt, unless it matters little."""
    doubted = (fit.verdict for fit, weight in fits if fit.verdict.codes and weight >= _MINOR)
    return next(doubted, Verdict())
