"""Keep the data and prior of `select` in its result, so that any K's model can be rebuilt."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_mixml import families
from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.markov import HiddenMarkov, Rows
from pymc_mixml._conjugate.mixture import Mixture
from pymc_mixml._core.results import check_format, current_data, provenance
from pymc_mixml._core.validation import check_whole
from pymc_mixml._pymc.graph.structure import Structure, observations
from pymc_mixml._pymc.recognition.binding import (
    Binding,
    BlockBinding,
    ComponentBinding,
    LinkBinding,
    ProbabilityBinding,
)
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml.families._base import Family, Observations
from pymc_mixml.families._covariates import (
    COVARIATES,
    SLOPE,
    Design,
    SlopeBinding,
    covariate_weights,
)
from pymc_mixml.families._markov import STATE, TRANSITION, Series, markov_weights, prior_counts
from pymc_mixml.families._origin import Origin
from pymc_mixml.families._subjects import ALLOCATION, SUBJECT, Subjects, subject_weights
from pymc_mixml.families._variables import Variables

_SERIES = "markov_series"


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a model from data but its number of components."""

    data: Observations
    family: Family  # resolved
    concentration: float
    origin: Origin
    # If the allocations form a Markov chain.
    series: Series | None = None
    # For each of the user's rows: whose it is, and what its weights depend on.
    subjects: Subjects | None = None
    covariates: Variables | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_single"}

    @property
    def own_subjects(self) -> Subjects | None:
        """Of the model's rows."""
        return self.subjects and self.subjects.take(self.origin.rows)

    @property
    def units(self) -> np.ndarray:
        """For each of the model's allocations, one of the user's rows that has it."""
        rows, subjects = self.origin.rows, self.own_subjects
        return rows if subjects is None else rows[subjects.first_rows]

    @cached_property
    def design(self) -> Design | None:
        return None if self.covariates is None else Design.of(self.covariates.take(self.units))

    @property
    def scaled_covariates(self) -> np.ndarray:
        """For each allocation, in the units of the slopes."""
        assert self.covariates is not None and self.design is not None
        return self.design.scaled(self.covariates.values[self.units])

    @property
    def weight_names(self) -> set[str]:
        """The variables but ``w`` that its models may have beside the family's own."""
        return {
            *([] if self.series is None else [STATE, TRANSITION]),
            *([] if self.subjects is None else [ALLOCATION]),
            *([] if self.covariates is None else [SLOPE]),
        }

    def _weights(self, k: int) -> Any:
        """Add their variables to the current model."""
        if k == 1:
            return np.ones(1)
        if self.series is not None:
            return markov_weights(self.series, self.origin.rows, k, self.concentration)
        weights = pm.Dirichlet("w", np.full(k, self.concentration), dims="component")
        if (subjects := self.own_subjects) is not None:
            pm.modelcontext(None).add_coord(SUBJECT, subjects.labels[subjects.first_rows])
        if self.covariates is not None and self.design is not None:
            # A regression's own covariates have the first claim on that name.
            terms = "concomitant" if "x" in self.family._per_row else "covariate"
            dims = "observation" if subjects is None else SUBJECT, terms
            values = self.covariates.values[self.units]
            weights = covariate_weights(self.design, values, weights, dims)
        return weights if subjects is None else subject_weights(subjects, weights, k)

    def model(self, k: int) -> pm.Model:
        (values, columns), k = self.data, k + self.family._added_components
        coords: dict[str, Any] = {"component": np.arange(k), "observation": self.origin.labels}
        with pm.Model(
            coords=coords | ({"column": columns} if columns else {}), model=None
        ) as model:
            weights = self._weights(k)
            components = self.family._distribution(self.data)
            if components.dtype.startswith("int"):
                check_whole(values, "'y'")
            # PyMC would impute the gaps of an array, and leaves those of a constant alone.
            has_gaps = np.isnan(values).any()
            observed = pt.constant(values) if has_gaps else values.astype(components.dtype)
            dims = ("observation", "column")[: values.ndim]
            tag = pm.Mixture("y", weights, components, observed=observed, dims=dims).tag
        tag.problem, tag.variables = self, {rv.name for rv in model.free_RVs}
        return model

    @staticmethod
    def behind(model: pm.Model) -> "Problem | None":
        """The one that built the model, if that still has its data."""
        for rv, values in observations(model).items():
            problem = getattr(rv.tag, "problem", None)
            if problem is not None and np.array_equal(values, problem.data.values, equal_nan=True):
                return problem
        return None

    def variables_in(self, model: pm.Model) -> set[str]:
        """The free ones that it gave the model, which the user may have changed since."""
        return next(rv.tag.variables for rv in model.observed_RVs if hasattr(rv.tag, "variables"))

    def is_all_of(self, model: pm.Model) -> bool:
        """Whether the model that it built has had no variable added, and no covariate changed."""
        is_alone = len(model.observed_RVs) == 1 and not model.potentials
        if not is_alone or {rv.name for rv in model.free_RVs} != self.variables_in(model):
            return False
        given, now = self.family._given(), current_data(model)["constant_data"]
        if self.covariates is not None and self.design is not None:
            given = given | {COVARIATES: self.design.centred(self.covariates.values[self.units])}
        return all(np.array_equal(now.get(name, x), x) for name, x in given.items())

    @cached_property
    def has_kernels(self) -> bool:
        if not self.family._has_kernels():
            return False
        # Missing cells of correlated columns have no features that could be summed.
        return self.subjects is None or self.family._components(self.data.values, 1).gaps is None

    @cached_property
    def _single(self) -> Mixture:
        components = self.family._components(self.data.values, 1)
        if (subjects := self.own_subjects) is not None:
            components = components.by_subject(subjects.numbers)
        return Mixture(components, np.full(1, self.concentration))

    def mixture(self, k: int) -> Mixture:
        """With an observation for each allocation. Plain ones share one copy of the features."""
        plain = self._single.resized(k)
        if k == 1 or self.covariates is None:
            return plain
        return Concomitant.of(plain, self.scaled_covariates)

    def binding(self, mixture: Mixture) -> Binding:
        """The map between the model's variables and a mixture of this family, on any rows."""
        weights: ComponentBinding = LinkBinding({}, np.zeros((1, 1)))
        if mixture.k > 1:
            weights = ProbabilityBinding(["w"], [mixture.k], flat=True)
        components = self.family._binding(mixture.components, self.data.columns)
        if isinstance(mixture, Concomitant):
            widths = [mixture.components.width, len(mixture.logit.rows) - 1]
            components = BlockBinding([components, SlopeBinding()], widths)
        return Binding(components, weights, LinkBinding({}, np.zeros((1, 0))))

    def parsed(self, model: pm.Model) -> ParsedModel | None:
        """The arrays of a model that it built with subjects or covariates, which no reader knows.

        Like any other, they are compared with PyMC's density wherever they are used.
        """
        is_own = "w" in model.named_vars and (self.subjects or self.covariates) is not None
        if not (is_own and Problem.behind(model) is self and self.is_all_of(model)):
            return None
        if not self.has_kernels:
            return None
        (y,), mixture = model.observed_RVs, self.mixture(len(model.coords["component"]))
        allocation = None if self.subjects is None else model[ALLOCATION]
        structure, binding = Structure(y, model["w"], (y,), allocation), self.binding(mixture)
        return ParsedModel(model, structure, mixture, binding, (), lambda _: (mixture, binding))

    def variable_names(self, k: int) -> tuple[str, ...]:
        """Of the free variables but the allocations, for a family with kernels."""
        values = self.data.values
        given = {name: x[:1] for name, x in self.family._given().items()}
        components = self.family._for_rows(values[:1], given, values, k)
        names = self.binding(Mixture(components, np.ones(k))).names
        if k > 1 and self.covariates is not None:
            return (*names, SLOPE)
        return names if self.series is None else tuple(TRANSITION if x == "w" else x for x in names)

    def hidden_markov(self, k: int) -> HiddenMarkov:
        """For a family with kernels, whose rows have no cells to integrate out."""
        assert self.series is not None
        components = self.mixture(k).components
        features = np.zeros((len(self.series.numbers), len(components.features)))
        features[self.series.times[self.origin.rows]] = components.features.T
        rows = Rows(features, self.series.is_first)
        return HiddenMarkov(components, rows, prior_counts(k, self.concentration))

    @property
    def categories(self) -> list[tuple[Any, ...]]:
        """For each column, the categories that its codes stand for, if any."""
        return list(self.family._categories()) or [()] * max(len(self.data.columns), 1)

    def to_groups(self) -> dict[str, xr.Dataset]:
        values, columns = self.data
        dims = ("observation", "column")[: values.ndim]
        coords = {"column": list(columns)} if columns else {}
        arrays: dict[str, Any] = {}
        plain: dict[str, Any] = {}
        for field in dataclasses.fields(self.family):
            value = getattr(self.family, field.name)
            if isinstance(value, dict):
                plain[field.name] = list(value)
                value = np.stack(list(value.values()))
            if isinstance(value, np.ndarray) and value.ndim:
                arrays[field.name] = [f"{field.name}_dim_{i}" for i in range(value.ndim)], value
            else:
                plain[field.name] = value
        attrs = provenance(
            family=type(self.family).__name__,
            arguments=json.dumps(plain, default=_plain),
            source_columns=json.dumps(self.origin.columns, default=_plain),
            has_labels=int(self.origin.has_labels),
            **self.family._described(columns),
        )
        arrays |= self.origin.to_variables()
        if self.series is not None:
            arrays[_SERIES] = "source_row", self.series.numbers
        if self.subjects is not None:
            arrays[SUBJECT] = "source_row", self.subjects.labels, {"label": self.subjects.name}
        if self.covariates is not None:
            arrays[COVARIATES] = self.covariates.stored("source_row")
        if isinstance(self.family, families.Table):
            arrays["kind"] = xr.DataArray(list(self.family.kinds), coords, "column")
        return {
            "observed_data": xr.Dataset({"y": (dims, values)}, coords, provenance()),
            "family": xr.Dataset({"concentration": self.concentration, **arrays}, attrs=attrs),
        }

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset]) -> "Problem":
        if "family" not in groups:
            raise ValueError(
                "mx.select was given a function, so its result does not hold the model or its "
                "prior. Pass that function as model=."
            )
        stored, y = groups["family"], groups["observed_data"]["y"]
        check_format(stored)
        arguments = json.loads(stored.attrs["arguments"])
        kind = getattr(families, stored.attrs["family"])
        fields = {field.name for field in dataclasses.fields(kind)} - {"concentration"}
        for name in fields & set(stored.data_vars):
            # A field in both places is a table: its column names, and its columns.
            names = arguments.get(name)
            values = stored[name].values
            arguments[name] = values if names is None else dict(zip(names, values, strict=True))
        columns = tuple(y["column"].values.tolist()) if y.ndim == 2 else ()
        data, concentration = (
            Observations(np.asarray(y.values, float), columns),
            stored["concentration"],
        )
        origin = Origin.from_variables(stored, len(y))
        series = Series(stored[_SERIES].values) if _SERIES in stored else None
        subjects = None
        if SUBJECT in stored:
            subjects = Subjects(stored[SUBJECT].values, stored[SUBJECT].attrs["label"])
        covariates = Variables.restored(stored[COVARIATES]) if COVARIATES in stored else None
        family = kind._restored(arguments)
        return cls(data, family, float(concentration), origin, series, subjects, covariates)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) else str(value)
