"""Evaluate graphs of a model's variables at many draws at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_mixml._model.evaluate import evaluate


class Batched:
    """Graphs as a function of draws of some variables, which have one leading axis."""

    def __init__(self, graphs: Sequence[Any], variables: Sequence[Any]) -> None:
        self._inputs = {
            rv: pt.tensor(dtype=rv.dtype, shape=(None, *rv.type.shape)) for rv in variables
        }
        self._ranks = [graph.ndim for graph in graphs]
        self._graphs = vectorize_graph(list(graphs), self._inputs) if graphs else []

    def __call__(
        self, values: Mapping[str, np.ndarray], fixed: Mapping[Any, np.ndarray] | None = None
    ) -> list[np.ndarray]:
        given = {batch: values[rv.name] for rv, batch in self._inputs.items()}
        count = len(next(iter(given.values())))
        outputs = map(np.asarray, evaluate(self._graphs, {**(fixed or {}), **given}))
        return [
            np.broadcast_to(output, (count, *output.shape[output.ndim - rank :])).copy()
            for output, rank in zip(outputs, self._ranks, strict=True)
        ]


def unconstrained(model: pm.Model, rv: Any) -> Any:
    """The graph of a free variable's value on the scale that PyMC samples on."""
    transform = model.rvs_to_transforms.get(rv)
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)
