"""Data-augmentation Gibbs sampling as a PyMC step method. Its chains are in engines.py."""

from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._mcmc.choice import choose_sampler
from pymc_mixml._mcmc.engines import GenericEngine, KernelEngine
from pymc_mixml._mcmc.seeding import given_seed
from pymc_mixml._pymc.graph.batched import ReplayedGraphs
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.evaluate import Interpreter
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.internals import StepWithState
from pymc_mixml._pymc.graph.structure import data_of, observations, unconstrained
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

NamedPoint = dict[str, np.ndarray]


@dataclass_state
class GibbsState(StepMethodState):
    progress: tuple[Any, ...]


class MixtureGibbs(StepWithState, state=GibbsState):
    """Data-augmentation Gibbs sampling for a finite mixture, as a step of ``pm.sample``.

    It samples every variable that the model's mixtures depend on. If all of them have closed-form
    Gibbs updates it uses those, and otherwise slice sampling given the allocations. ``pm.sample``
    gives every other variable its usual step.

    Parameters
    ----------
    vars : list of variables, optional
        Sample only these. A variable that holds the allocations is always included.
    model : pymc.Model, optional
        Default: the model on the context stack.
    sweeps : int, optional
        Gibbs sweeps per stored draw. Default: up to 25, with fewer on larger data.
    permute : bool, optional
        Propose a permutation of the components' labels at each draw. Default: only if the prior is
        not exchangeable, where the posterior would otherwise be wrong.
    rng, random_seed : int or numpy.random.Generator, optional
        Two names for the step's seed; give at most one. It matters only outside ``pm.sample``,
        which seeds each chain itself. A Generator is used as it is, and not copied.
    initial_point, compile_kwargs : optional
        PyMC passes these when it builds a step from its class. They have no effect.

    Notes
    -----
    The sampler statistics are ``mixture_log_likelihood``, with the allocations summed out;
    ``mixture_logp``, which adds the log prior of this step's variables on their own scale; and
    ``occupied``, the number of components that hold an observation.

    References
    ----------
    Tanner and Wong (1987); Diebolt and Robert (1994).

    Examples
    --------
    Chains can number the components differently, so sort the means within each draw:

    >>> with mx.mixture_model(mx.datasets.faithful()["eruptions"], 2):
    ...     step = mx.MixtureGibbs()
    ...     idata = pm.sample(500, tune=100, step=step, cores=1, random_seed=1, progressbar=False)
    >>> np.sort(idata["posterior"]["mu"]).mean(axis=(0, 1)).round(1).tolist()
    [2.0, 4.3]
    """

    name = "mixture_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "mixture_logp": (np.float64, []),
        "mixture_log_likelihood": (np.float64, []),
        "occupied": (np.int64, []),
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> "MixtureGibbs":
        model = resolve_model(kwargs.get("model"))
        return super().__new__(cls, *args, **{**kwargs, "model": model, "blocked": True})

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        sweeps: int | None = None,
        permute: bool | None = None,
        rng: Any = None,
        random_seed: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        seed = given_seed(rng, random_seed)
        self._model = model = resolve_model(model)
        self._asked = None
        if vars is not None:
            listed = vars if isinstance(vars, list | tuple) else [vars]
            self._asked = [model.values_to_rvs.get(variable, variable).name for variable in listed]
        self._options = (
            None if sweeps is None else check_positive_integer(sweeps, "sweeps"),
            permute,
        )
        with naming_faults(model):
            self._read_model()
        self._asked = [rv.name for rv in self._engine.owned]
        self.vars = [
            model.rvs_to_values[model[name]] for name in self._asked if name in model.named_vars
        ]
        self.var_names = [value.name for value in self.vars]
        self.set_rng(seed)

    def _read_model(self) -> None:
        model, explicit = self._model, with_allocations(self._model)
        asked = self._asked and [explicit[name] for name in self._asked]
        # The sampler is fitted before any chain starts, and alike whatever the chains' seeds.
        found = choose_sampler(explicit, asked, np.random.default_rng(0))
        self._engine: KernelEngine | GenericEngine = (
            KernelEngine(found, *self._options)
            if isinstance(found, ParsedModel)
            else GenericEngine(found, *self._options)
        )
        owned = [rv for rv in self._engine.owned if rv.name in model.named_vars]
        self._forward = ReplayedGraphs(explicit, [unconstrained(explicit, rv) for rv in owned])
        self._backward = Interpreter(model.replace_rvs_by_values(model.free_RVs))
        self._explicit, self._data = explicit, data_of(model)
        self._hidden = observations(explicit) if explicit is model else central_values(explicit)

    def set_rng(self, rng: Any) -> None:
        """Start a new chain."""
        super().set_rng(rng)
        self._engine.stop()
        self._queue: deque[tuple[NamedPoint, dict[str, Any]]] = deque()
        self._last: NamedPoint = {}
        self._start: NamedPoint = {}

    @property
    def progress(self) -> tuple[Any, ...]:
        """What ``sampling_state`` holds beside the generator: the chain, and draws made ahead."""
        return self._start, self._engine.arrays, list(self._queue), self._last

    @progress.setter
    def progress(self, progress: tuple[Any, ...]) -> None:
        start, arrays, queue, last = progress
        self._engine.stop()
        if arrays:
            self._restart(start, np.random.default_rng(0))
            for own, stored in zip(self._engine.arrays, arrays, strict=True):
                own[...] = stored
        self._queue, self._last = deque(queue), last

    def step(self, point: NamedPoint) -> tuple[NamedPoint, list[dict[str, Any]]]:
        """Advance from ``point``, and return the new point with its statistics."""
        undisturbed = all(
            point[name] is value or np.array_equal(point[name], value)
            for name, value in self._last.items()
        )
        if not self._last or self._engine.has_external or not undisturbed:
            self._restart(point, self.rng)
        if not self._queue:
            self._refill(point)
        self._last, statistics = self._queue.popleft()
        return {**point, **self._last}, [statistics]

    def _restart(self, point: NamedPoint, rng: np.random.Generator) -> None:
        model = self._model
        if not self._engine.arrays and not all(map(np.array_equal, self._data, data_of(model))):
            # pm.set_data has been called since the step was made.
            self._read_model()
        values = self._backward({value: point[value.name] for value in model.value_vars})
        variables = [self._explicit[rv.name] for rv in model.free_RVs]
        self._constrained = self._hidden | dict(zip(variables, values, strict=True))
        self._engine.start(self._constrained, rng)
        self._start = dict(point)
        self._queue.clear()

    def _refill(self, point: NamedPoint) -> None:
        if not self._engine.arrays:
            # The step has been sent to another process in mid-chain.
            self._restart(point, self.rng)
        values, statistics = self._engine.advance(self.rng)
        count = len(statistics["occupied"])
        for rv in self._forward.variables:
            if rv.name not in values:
                # A transform's bounds may depend on a variable that another step samples.
                values[rv.name] = np.repeat(self._constrained[rv][None], count, axis=0)
        columns = dict(zip(self.var_names, self._forward(values), strict=True))
        self._queue.extend(
            (
                {name: column[t, ...] for name, column in columns.items()},
                {name: column[t] for name, column in statistics.items()},
            )
            for t in range(count)
        )
