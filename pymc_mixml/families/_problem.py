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
from pymc_mixml._conjugate.markov import HiddenMarkov, Rows
from pymc_mixml._conjugate.mixture import Mixture
from pymc_mixml._core.results import check_format, current_data, provenance
from pymc_mixml._core.validation import check_whole
from pymc_mixml._pymc.graph.structure import observations
from pymc_mixml._pymc.recognition.binding import (
    Binding,
    ComponentBinding,
    LinkBinding,
    ProbabilityBinding,
)
from pymc_mixml.families._base import Family, Observations
from pymc_mixml.families._markov import TRANSITION, Series, markov_weights, prior_counts
from pymc_mixml.families._origin import Origin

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_single"}

    def model(self, k: int) -> pm.Model:
        (values, columns), k = self.data, k + self.family._added_components
        coords: dict[str, Any] = {"component": np.arange(k), "observation": self.origin.labels}
        with pm.Model(
            coords=coords | ({"column": columns} if columns else {}), model=None
        ) as model:
            weights = np.ones(1)
            if k > 1 and self.series is not None:
                weights = markov_weights(self.series, self.origin.rows, k, self.concentration)
            elif k > 1:
                weights = pm.Dirichlet("w", np.full(k, self.concentration), dims="component")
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
        return all(np.array_equal(now.get(name, x), x) for name, x in given.items())

    @property
    def has_kernels(self) -> bool:
        return self.family._has_kernels()

    @cached_property
    def _single(self) -> Mixture:
        components = self.family._components(self.data.values, 1)
        return Mixture(components, np.full(1, self.concentration))

    def mixture(self, k: int) -> Mixture:
        """All K share one copy of the features."""
        return self._single.resized(k)

    def binding(self, mixture: Mixture) -> Binding:
        """The map between the model's variables and a mixture of this family, on any rows."""
        weights: ComponentBinding = LinkBinding({}, np.zeros((1, 1)))
        if mixture.k > 1:
            weights = ProbabilityBinding(["w"], [mixture.k], flat=True)
        components = self.family._binding(mixture.components, self.data.columns)
        return Binding(components, weights, LinkBinding({}, np.zeros((1, 0))))

    def variable_names(self, k: int) -> tuple[str, ...]:
        """Of the free variables, for a family with kernels."""
        values = self.data.values
        given = {name: x[:1] for name, x in self.family._given().items()}
        components = self.family._for_rows(values[:1], given, values, k)
        names = self.binding(Mixture(components, np.ones(k))).names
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
            **self.family._described(columns),
        )
        arrays |= self.origin.to_variables()
        if self.series is not None:
            arrays[_SERIES] = "source_row", self.series.numbers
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
        return cls(data, kind._restored(arguments), float(concentration), origin, series)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) else str(value)
