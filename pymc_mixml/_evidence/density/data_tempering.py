"""SMC along the data: rows enter a few at a time, and Gibbs sweeps follow them (Chopin 2002).

    g_m(x) = p(x) r(x)**(m / n) product over i <= m of f(y_i | x),  m = 0, ..., n

Here p(x) is the ``start`` of `_pymc/density/target.py`, and r is what belongs neither to that nor
to any row. A power of the likelihood has no allocations, so tempering pays for every row and
component at each step of one coordinate. On this path a whole sweep costs little more than that,
which counts once a model is large.

Results call this method "arrivals".
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._evidence.density import smc
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.density.task import DensityEstimator, Task
from pymc_mixml._mcmc.slice_gibbs.augmentation import Augmentation
from pymc_mixml._mcmc.slice_gibbs.transition import Transition, mean_steps
from pymc_mixml._numerics.averages import effective_size
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.target import Population, Target
from pymc_mixml._pymc.graph.faults import ImpossibleData
from pymc_mixml._pymc.graph.fused.nodes import NotFusable
from pymc_mixml._pymc.graph.fused.program import Fused

_RUNS = 8
# The pilot's chains and sweeps: as a rule, and where a hundred such stages would overrun its time.
_PILOT, _SMALL_PILOT = (8, 4), (4, 3)
# So small a pilot can be this many nats too high by luck.
_PILOT_LUCK = 3.0
# The fraction of the pilot's particles that stays effective from one stage to the next.
_OVERLAP = 0.6
# Particles in the first runs, and in what is kept of a run's end.
_FEWEST_PARTICLES, _FIRST_PARTICLES, _KEPT_PARTICLES = 8, 64, 128
# The most log densities of rows that are held at once.
_HELD = 20_000_000
_FEWEST_ROWS = 4


@dataclass(frozen=True)
class DataPath(smc.Path):
    """A position is a number of rows, and a stage is tuned by the widths of its slice steps.

    Particles are points, and the mean length of the steps that each coordinate last took.
    """

    target: Target
    transition: Transition
    # The rows' log densities, and the rest of the likelihood but for ``offset``.
    program: Fused
    offset: float
    # The distinct row that enters at each turn, (n,).
    order: np.ndarray
    end: float
    method = "arrivals"

    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        return (self.target.start.draw(rng, chains * sweeps),)

    def gains(self, points: np.ndarray, start: float, stop: float) -> np.ndarray:
        """log(g_m / g_start) for each m up to ``stop``, (stop - start, N)."""
        rows, rest = self.program(points)
        with np.errstate(invalid="ignore"):
            each = rows[self.order[int(start) : int(stop)]] + (rest + self.offset) / self.end
            gains = np.cumsum(each, axis=0)
        return np.where(gains < np.inf, gains, -np.inf)

    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        return self.gains(particles[0], start, stop)[-1]

    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        augmentation = self.transition.augmentation
        prior_weights, likelihood_weights = augmentation.weights
        prior_counts = augmentation.counts[0]
        entered = np.bincount(self.order[: int(stage.position)], minlength=len(prior_counts))
        transition = replace(
            self.transition,
            weights=prior_weights + stage.position / self.end * likelihood_weights,
            counts=prior_counts + entered,
            widths=stage.tuning,
        )
        walks = [transition.walk(point, sweeps, rng) for point in particles[0].T]
        points = np.stack([walk.points for walk in walks], axis=1).reshape(-1, self.target.size).T
        return points, np.broadcast_to(mean_steps(walks)[:, None], points.shape)

    def seconds(self, chains: int, sweeps: int) -> float:
        """Nominal cost of one stage."""
        moving = chains * (costs.WALK + 1.2 * sweeps * self.transition.seconds)
        return moving + self.program.seconds(chains * sweeps)


def find_path(task: Task) -> DataPath | None:
    """None unless the likelihood has allocations and a fused form."""
    target, rng = task.target, task.spawn()
    try:
        augmentation = Augmentation(target.point, target.parts)
        program = Fused(augmentation.nodes, [augmentation.rows, augmentation.outside(1)])
    except NotFusable:
        return None
    prior, counts = target.start.draw(rng, 64), augmentation.counts[1]
    rows, rest = program(prior)
    with np.errstate(invalid="ignore"):
        likelihood = target(prior)[1]
        offsets = likelihood - rest - counts @ rows
    if not target.is_fused or counts.sum() < _FEWEST_ROWS or not np.isfinite(offsets).any():
        return None
    # Rounding spoils the constant least where the likelihood is highest.
    offset = offsets[np.where(np.isfinite(offsets), likelihood, -np.inf).argmax()]
    order = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    transition = Transition.untuned(augmentation, prior)
    return DataPath(target, transition, program, float(offset), order, len(order))


def _rows_to_add(gains: np.ndarray, entered: int, stages_left: float) -> int:
    """As many as keep the weights even, from the ``gains`` of all the remaining rows."""
    if not np.isfinite(gains[0]).any():
        raise ImpossibleData
    # The rows must grow at least by the factor that ends the path in time. With few particles the
    # weights can look even by luck, so otherwise they grow by a third at most.
    growth = ((entered + len(gains)) / (entered + 1)) ** (1 / stages_left)
    fewest = int((entered + 1) * (growth - 1)) + 1
    most = min(max(fewest, entered // 3 + 1), len(gains))
    wanted, count = _OVERLAP * np.isfinite(gains[0]).sum(), min(fewest, most)
    for more in evenly(most, 32) + 1:
        if more > fewest:
            if effective_size(gains[more - 1].clip(-1e300)) < wanted:
                break
            count = int(more)
    return count


def _run(job: tuple[DataPath, list[Stage], int, int, np.random.Generator]) -> State:
    path, stages, chains, sweeps, rng = job
    state = smc.run(path, smc.start(path, chains, sweeps, rng), smc.fixed(stages))
    return state.thinned(-(-_KEPT_PARTICLES // chains))


class DataTempering(DensityEstimator):
    """A pilot chooses the stages. Each step then makes new runs on them, with more particles."""

    def __init__(self, task: Task, path: DataPath, seconds: float | None = None) -> None:
        super().__init__(task, seconds)
        self._path, self._stages = path, list[Stage]()

    def start(self) -> Self:
        self._pilot = self._choose_stages(self.budget.seconds / 4)
        each = _RUNS * len(self._stages) * self._path.seconds(8, 16) / (8 * 16)
        self.most_effort, left = each * _HELD / self._path.end, self.budget.left
        self._particles = float(np.clip(left / each, _FEWEST_PARTICLES, _FIRST_PARTICLES))
        if left < 6 * each * self._particles:
            # Too little would be left for a second round to replace this one.
            self._particles = max(self._particles, min(0.9 * left, self.most_effort) / each)
        self.step(1.0)
        return self

    def step(self, growth: float) -> None:
        self._particles *= growth
        chains = max(2, int(np.sqrt(self._particles / 2)))
        sweeps = int(self._particles / chains)
        self.settings.report(f"{_RUNS} runs through the rows")
        self.effort = _RUNS * len(self._stages) * self._path.seconds(chains, sweeps)
        self.budget.charge(self.effort)
        jobs = [(self._path, self._stages, chains, sweeps, self.task.spawn()) for _ in range(_RUNS)]
        self._runs = self.settings.map(_run, jobs)
        self.points = np.hstack([run.particles[0] for run in self._runs])
        self.record(smc.pooled(self._path, self._runs, self._pilot - _PILOT_LUCK))

    def populations(self) -> list[Population]:
        """Independent samples from the posterior, one from each run."""
        return [Population.at(self.target, run.particles[0]) for run in self._runs]

    def _choose_stages(self, seconds: float) -> float:
        """Run the pilot, and return its log evidence."""
        path, transition = self._path, self._path.transition
        chains, sweeps = _PILOT if 100 * path.seconds(*_PILOT) <= seconds else _SMALL_PILOT
        stage_seconds = path.seconds(chains, sweeps)

        def choose(state: State) -> Stage:
            nonlocal transition
            entered = int(state.position)
            stages_left = max((seconds - self.budget.spent) / stage_seconds, 1.0)
            gains = path.gains(state.particles[0], entered, path.end)
            rows = entered + _rows_to_add(gains, entered, stages_left)
            self.task.progress.keep("pilot", *smc.unfinished(path, state))
            self.budget.charge(stage_seconds)
            if entered:
                transition = transition.narrowed(state.particles[1][:, 0])
            self._stages.append(Stage(rows, transition.widths))
            self.settings.report(f"choosing stages: {rows} of {path.end} rows")
            return self._stages[-1]

        # The first weights are the most uneven, so the prior gives more particles than a stage.
        first = smc.start(path, chains, _FIRST_PARTICLES // chains, self.task.spawn())
        return smc.run(path, replace(first, sweeps=sweeps), choose).log_evidence.item()
