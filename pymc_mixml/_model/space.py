"""A model's continuous variables as one unconstrained vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.distributions.distribution import support_point
from pytensor.tensor.type import TensorType

from pymc_mixml._model.evaluate import evaluate
from pymc_mixml._model.replay.tracing import Tracer
from pymc_mixml._model.replay.values import Program, Value, constant, placeholder, record, total


def central_values(model: Any) -> dict[Any, np.ndarray]:
    """A value inside the support of each free variable."""
    if labelled := [rv.name for rv in model.basic_RVs if not isinstance(rv.type, TensorType)]:
        raise ValueError(
            f"The variables {labelled} come from pymc.dims, which is not supported. Write them "
            "with PyMC's ordinary distributions and their dims argument."
        )
    values: dict[Any, np.ndarray] = {}
    for rv in model.free_RVs:
        try:
            graph = support_point(rv)
        except NotImplementedError:
            graph = rv
        values[rv] = np.asarray(evaluate([graph], values)[0])
    return values


def batch_last(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The draws of one variable as (*shape, chain * draw)."""
    if name not in posterior:
        raise ValueError(
            f"The draws have no variable '{name}'. Pass draws of this model that keep every free "
            "variable."
        )
    draws = posterior[name].transpose(..., "chain", "draw").to_numpy()
    if draws.shape[:-2] != shape:
        raise ValueError(
            f"The draws of '{name}' have shape {draws.shape[:-2]} but the model's variable has "
            f"{shape}. Pass the model that the draws came from."
        )
    return np.ascontiguousarray(draws.reshape(*shape, draws.shape[-2] * draws.shape[-1]), float)


class Space:
    """Points are arrays (size, B), and each variable owns a range of rows.

    ``transforms`` gives the variables, in the model's order, and the transform of each or None.
    ``central`` has a valid value for every free variable; those outside the space stay at it.
    """

    def __init__(self, transforms: Mapping[Any, Any], central: Mapping[Any, np.ndarray]) -> None:
        self.transforms = dict(transforms)
        self.variables = list(transforms)
        self.central = central
        self.tracer = Tracer()
        self.shapes: dict[Any, tuple[int, ...]] = {}
        self.rows: dict[Any, slice] = {}
        self._forward = {rv: self._graph(rv, "forward", rv) for rv in transforms}
        centres, jitters = [np.zeros(0)], [np.zeros(0)]
        self.size = 0
        for rv, image in zip(
            transforms, evaluate(list(self._forward.values()), central), strict=True
        ):
            self.shapes[rv] = np.shape(image)
            self.rows[rv] = slice(self.size, self.size + np.size(image))
            self.size += np.size(image)
            centres.append(np.where(np.isfinite(image), image, 0.0).ravel())
            jitter = 0.3 + 0.01 * np.abs(centres[-1]) * (transforms[rv] is None)
            jitters.append(jitter * rv.dtype.startswith("float"))
        self.centre = np.concatenate(centres)
        noise = np.random.default_rng(0).uniform(-1, 1, (self.size, 2))
        self.point = placeholder(self.centre[:, None] + np.concatenate(jitters)[:, None] * noise)
        # The constrained value of every free variable, and the log Jacobians.
        self.values: dict[Any, Value] = {rv: constant(value) for rv, value in central.items()}
        self.jacobians: dict[Any, Value] = {}
        for rv in transforms:
            self._constrain(rv)

    def _graph(self, rv: Any, method: str, value: Any) -> Any:
        transform = self.transforms[rv]
        return value if transform is None else getattr(transform, method)(value, *rv.owner.inputs)

    def _constrain(self, rv: Any) -> None:
        rows, shape = self.rows[rv], self.shapes[rv]
        image = self._forward[rv].type()
        part = record(lambda x: x[rows].reshape(*shape, x.shape[-1]), self.point, passes=0)
        given = self.values | {image: part}
        (self.values[rv],) = self.tracer.trace([self._graph(rv, "backward", image)], given)
        if self.transforms[rv] is not None:
            (jacobian,) = self.tracer.trace([self._graph(rv, "log_jac_det", image)], given)
            self.jacobians[rv] = total(jacobian)

    def indices(self, variables: Sequence[Any]) -> np.ndarray:
        """The rows of some variables."""
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.rows[rv]] for rv in variables)])

    def program(self, outputs: Sequence[Value]) -> Program:
        return Program([self.point], outputs)

    def forward(self, rv: Any, tracer: Tracer, given: Mapping[Any, Value]) -> Value:
        """The unconstrained image of a variable, from constrained values."""
        return tracer.trace([self._forward[rv]], given)[0]

    def points_of(self, posterior: xr.Dataset) -> np.ndarray:
        """Constrained draws as points, (size, chain, draw). A draw on a boundary is not finite."""
        sizes = posterior.sizes["chain"], posterior.sizes["draw"]
        inputs = {rv: placeholder(self.values[rv].full.copy()) for rv in self.variables}
        images = [self.forward(rv, Tracer(), self.values | inputs) for rv in self.variables]
        draws = [batch_last(posterior, rv.name, self.values[rv].shape) for rv in self.variables]
        parts = Program(list(inputs.values()), images)(*draws)
        return np.concatenate([part.reshape(-1, *sizes) for part in parts])
