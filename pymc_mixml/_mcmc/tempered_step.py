"""Parallel tempering (parallel_tempering.py) as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars

from pymc_mixml._core.validation import check_positive_integer, positive_number
from pymc_mixml._mcmc.parallel_tempering import Ladder
from pymc_mixml._mcmc.seeding import given_seed
from pymc_mixml._pymc.density.conditional import Conditional
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.internals import StepWithState
from pymc_mixml._pymc.graph.structure import data_of


@dataclass_state
class TemperedState(StepMethodState):
    tune: bool
    ladder: Ladder | None


class TemperedMetropolis(StepWithState, state=TemperedState):
    """Random-walk Metropolis with parallel tempering, for posteriors with several modes.

    Each chain runs several replicas, whose targets are prior x likelihood**power for powers from 1
    (the posterior) down to the prior, and swaps states between neighbours. The stored draws are
    those of the coldest replica, at power 1. The powers, the number of replicas and each replica's
    proposal covariance adapt during tuning only.

    Parameters
    ----------
    vars : list of variables, optional
        By default every continuous variable, and every discrete one that can be summed out, such as
        Categorical allocations. Those are then drawn exactly, given the continuous ones.
    model : pymc.Model, optional
        By default the model on the context stack.
    power : float in (0, 1], optional
        Run one replica on prior x likelihood**power. The draws then follow that flattened target,
        and ``sample_stats["log_weight"]`` holds their unnormalised log importance weights.
    replicas : int, optional
        The number of replicas. By default it is chosen during tuning, up to 40.
    moves : int, optional
        Moves of each replica between draws. By default the number of coordinates, from 4 to 20.
    rng, random_seed : int or numpy.random.Generator, optional
        Two names for the step's seed; give at most one. It matters only outside ``pm.sample``,
        which seeds each chain itself. A Generator is used as it is, and not copied.
    initial_point, compile_kwargs : optional
        PyMC passes these when it builds a step from its class. They have no effect.

    Notes
    -----
    The sampler statistics are ``acceptance_rate`` of the coldest replica; ``swap_rate`` and
    ``lowest_swap_rate``, the mean and least over neighbouring pairs so far; ``round_trips``, the
    journeys from the posterior to the prior and back so far; ``replicas``; and ``log_weight``.

    References
    ----------
    Geyer (1991); the order of swaps, Syed et al. (2022); the adaptation, Vihola (2012).

    Examples
    --------
    The data fix the square of ``x`` but not its sign. A single chain visits both modes:

    >>> with pm.Model():
    ...     x = pm.Normal("x", 0, 3)
    ...     y = pm.Normal("y", x**2, 0.5, observed=[3.8, 4.1, 4.2])
    ...     step = mx.TemperedMetropolis()
    ...     idata = pm.sample(600, tune=300, chains=1, step=step, random_seed=1, progressbar=False)
    >>> np.quantile(idata["posterior"]["x"], [0.1, 0.9]).round().tolist()
    [-2.0, 2.0]
    """

    name = "tempered_metropolis"
    default_blocked = True
    tune: bool
    ladder: Ladder | None
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "swap_rate": (np.float64, []),
        "lowest_swap_rate": (np.float64, []),
        "round_trips": (np.int64, []),
        "replicas": (np.int64, []),
        "log_weight": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        power: float | None = None,
        replicas: int | None = None,
        moves: int | None = None,
        rng: Any = None,
        random_seed: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        seed = given_seed(rng, random_seed)
        self._model = model = resolve_model(model)
        power = None if power is None else positive_number(power, "power", most=1)
        if power is not None and replicas is not None:
            raise ValueError("A fixed power runs one replica. Pass either power or replicas.")
        self.power = power
        self.replicas = None if replicas is None else check_positive_integer(replicas, "replicas")
        chosen = None if vars is None else get_value_vars_from_user_vars(vars, model)
        with naming_faults(model):
            self._read_model(None if chosen is None else [model.values_to_rvs[v] for v in chosen])
        own = [model[name] for name in self._density.own]
        self.vars = [model.rvs_to_values[rv] for rv in own]
        size = len(self._density.rows)
        if not size:
            raise ValueError("TemperedMetropolis needs at least one continuous free variable.")
        others = [rv.name for rv in model.free_RVs if rv not in own]
        if others and power not in (None, 1):
            raise ValueError(
                f"A fixed power must flatten the whole model, but {others} would be left to other "
                "step methods. Include them in vars, or leave power out to run the ladder."
            )
        self.moves = (
            min(max(size, 4), 20) if moves is None else check_positive_integer(moves, "moves")
        )
        self.set_rng(seed)

    def _read_model(self, variables: Sequence[Any] | None) -> None:
        self._density = Conditional(self._model, variables)
        self._data = data_of(self._model)

    def _begin_chain(self, point: dict[str, np.ndarray]) -> Ladder:
        if not all(map(np.array_equal, self._data, data_of(self._model))):
            self._read_model([self._model[name] for name in self._density.own])
        return Ladder(self._density.read(point), self._density.rows, self.power, self.replicas)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        ladder = self.ladder = self.ladder or self._begin_chain(point)
        ladder.set_cold(self._density.read(point), self._density, self.tune)
        chances = [ladder.step(self._density, self.rng, self.tune) for _ in range(self.moves)]
        rates = ladder.swap_rates if len(ladder.powers) > 1 else np.zeros(1)
        stats = {
            "acceptance_rate": np.mean(chances),
            "swap_rate": rates.mean(),
            "lowest_swap_rate": rates.min(),
            "round_trips": ladder.round_trips,
            "replicas": len(ladder.powers),
            "log_weight": (1 - self.power) * ladder.terms[1, 0] if self.power else 0.0,
        }
        return self._density.write(point, ladder.points[:, 0], self.rng), [stats]

    def set_rng(self, rng: Any) -> None:
        """Start a new chain."""
        super().set_rng(rng)
        self.tune = True
        self.ladder = None

    def stop_tuning(self) -> None:
        self.tune = False
        if self.ladder is not None:
            self.ladder.stop_tuning()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.COMPATIBLE if var.dtype.startswith("float") else Competence.INCOMPATIBLE
