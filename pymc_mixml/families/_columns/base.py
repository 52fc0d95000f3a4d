"""What a kind of column provides to a table.

Given its component, a row's density is a product of parts that are each conjugate:

    Normal(z | mu, C) * prod_j f_j(y_j | own_j) * prod_j base_j(y_j).

z holds one coordinate for each column that `is_normal`, f_j is a column's own factor, and base_j
is free of parameters, as a Jacobian is. A column may have a coordinate, a factor, or both.

An instance describes one column. The class methods take all the columns that are `peers`, so that
a hundred items make one block of kernels and one piece of a graph.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_mixml._conjugate.components import Components
from pymc_mixml._core.netcdf import legal_name
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.recognition.binding import ComponentBinding
from pymc_mixml.families._base import Entry

# Of the Hermite series that gives the covariance of two transformed normals.
DEGREES = 12
_ON_ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "log", "log1p", "sqrt", "isnan", "where")},
    **{name: getattr(special, name) for name in ("gammaln", "erfc", "erfcinv")},
)

# A binding, and the number of the kernels' parameters that it covers.
Bound = tuple[ComponentBinding, int]


def functions_for(value: Any) -> Any:
    """So that one formula serves the kernels' arrays and the model's graph."""
    return pt if isinstance(value, pt.TensorVariable) else _ON_ARRAYS


class Normal(NamedTuple):
    """The mean and the standard deviation of a column's normal coordinate."""

    mu: Any
    sigma: Any


@dataclass(frozen=True)
class Column(ABC):
    """Its further fields are its settings. They are plain values, which a result stores."""

    name: Any
    # The name as a part of its variables' names.
    stem: str = field(default="", kw_only=True)

    kind: ClassVar[str]
    is_normal: ClassVar[bool] = False
    has_base: ClassVar[bool] = False
    # Whether the data hold it as codes for its ``categories``.
    is_coded: ClassVar[bool] = False
    # The patterns for the names of its variables and their dimensions.
    patterns: ClassVar[tuple[str, ...]] = ()

    def named(self, pattern: str) -> str:
        """The name of a variable or a dimension, from one of its ``patterns``."""
        return legal_name(pattern.format(self.stem))

    # Encoding.

    def check(self, y: np.ndarray, label: str) -> None:
        """Refuse numbers, old or new, that it cannot take. Gaps are NaN."""
        if len(outside := np.flatnonzero(self.is_outside(y))):
            raise ValueError(
                f"{label} has {y[outside[0]]:g} in row {outside[0]}, and as a column of the kind "
                f"{self.kind!r} it takes only {self.support}. Correct it or make it NaN, or fit "
                f"again with kinds={{{self.name!r}: 'measurement'}}."
            )

    def is_outside(self, y: np.ndarray) -> np.ndarray:
        """The values that no component can produce."""
        return np.zeros(y.shape, dtype=bool)

    @property
    def support(self) -> str:
        """The others, in words."""
        return "numbers"

    def to_normal(self, y: Any) -> Any:
        """Its coordinate, with NaN where a value has none."""
        return y

    def log_base(self, y: Any) -> Any:
        """For each value, and zero at a gap, if it `has_base`."""
        raise NotImplementedError

    # Priors.

    @classmethod
    def default_settings(cls, y: np.ndarray, given: dict[str, Any], width: int) -> dict[str, Any]:
        """Those that are not ``given``, for the values ``y`` in a table of ``width`` columns."""
        return {}

    @property
    def is_open(self) -> bool:
        """Whether it has settings that the evidence is still to choose."""
        return False

    def best(self, evidence: Callable[[Self], float]) -> Self:
        """With those chosen, among its candidates."""
        return self

    def widened(self, factor: float) -> Self:
        """With the scale of any prior among its settings multiplied, for `mx.sensitivity`."""
        return self

    # Kernels.

    @property
    def n_own(self) -> int:
        """The parameters of its own factor. Zero if it has none."""
        return 0

    @classmethod
    def most_features(cls, categories: int) -> int:
        """The numbers that its own factor can take for each row."""
        return categories

    @classmethod
    def peers(cls) -> type["Column"]:
        return cls

    @classmethod
    def blocks(cls, columns: Sequence[Self], values: np.ndarray, k: int) -> list[Components]:
        """The kernels of their own factors, for (n, columns) values."""
        raise NotImplementedError

    @classmethod
    def binding(cls, columns: Sequence[Self], blocks: Iterator[Components]) -> Bound:
        """From the table's blocks, of which it takes its own."""
        raise NotImplementedError

    # The PyMC model. A column's ``own`` parameters are a vector, along the last axis.

    @classmethod
    def add_variables(cls, columns: Sequence[Self]) -> list[Any]:
        """Add the priors to the current model. Returns each column's ``own``, (K, any)."""
        raise NotImplementedError

    @classmethod
    def log_density(cls, columns: Sequence[Self], values: Any, own: Any) -> Any:
        """Of their own factors, from (..., columns) values and (..., columns, padded) ``own``."""
        raise NotImplementedError

    @abstractmethod
    def moments(self, own: Any, normal: Any = None) -> tuple[Any, Any]:
        """The mean and the variance, from arrays or graphs."""

    def hermite_coefficients(self, own: Any, normal: Normal) -> Any:
        """Of its mean as a function of its standardised coordinate, (..., `DEGREES`)."""
        raise NotImplementedError

    # Draws.

    @classmethod
    def own_draws(cls, columns: Sequence[Self], variables: Values) -> list[np.ndarray]:
        """Each column's ``own``, from draws of the model's variables."""
        raise NotImplementedError

    @abstractmethod
    def summary(self, own: Any, normal: Any) -> Iterator[Entry]:
        """Its lines in `mx.summary`. ``normal`` is a `Normal`, if it has a coordinate."""

    @abstractmethod
    def random(self, own: Any, z: Any, rng: np.random.Generator) -> np.ndarray:
        """A value for each set of parameters. ``z`` is its coordinate, drawn already."""
