"""Nominal seconds of one core for each kind of work.

Budgets are counted in these and never by the clock, so that a seed gives the same result on a fast
machine and a busy one. ``benchmarks/costs.py`` compares them with the clock. K counts components
and ``n_statistics`` their features.
"""

# What a family counts, for one component, in its draw and its marginal.
ARITHMETIC = 1e-9
VARIATE = 50e-9
SLICE_STEP = 200e-9
QUADRATURE = 2300e-9
# A hyperparameter's conditional density, for one component.
ORDINATE = 1e-5
# What Python spends on a stored draw.
STORED_DRAW = 3e-5
# The NumPy calls around one batch of the search for modes.
BATCH = 3e-5
# In a replayed graph: one NumPy call, and one cheap pass over one element.
CALL = 1.5e-6
ELEMENT = 5e-10
# In a fused graph: one cheap operation on a vector of points.
INSTRUCTION = 4e-9
# Setting up one chain of sweeps on it.
WALK = 1e-4
# One coordinate of a draw from any model's prior.
PRIOR_COORDINATE = 8e-8


def likelihood(k: int, columns: int, n_statistics: int) -> float:
    return 1e-9 * k * (20 + columns * (0.9 + 0.13 * n_statistics))


def gibbs_sweep(k: int, one_pass: float, draw: float, slow_draws: int) -> float:
    """``slow_draws`` counts groups of equal observations, and hyperparameters."""
    return 1.7 * (one_pass + k * (draw + VARIATE * (1 + 6 * slow_draws)))


def markov_sweep(k: int, rows: float, n_statistics: int, draw: float) -> float:
    return k * (draw + 1.5 * k * VARIATE) + 1e-9 * rows * (
        8 + k * (2.5 + 0.15 * k + 0.1 * n_statistics)
    )


def logit(k: int, width: int, rows: int) -> float:
    """The value, gradient and curvature of a multinomial logit at one point."""
    pairs, size = k * (k - 1) / 2, (k - 1) * width
    return 1e-9 * (rows * (4 + 3 * k + pairs * (0.4 + 0.08 * width**2)) + 3000 + 60 * size**2)


def conditional(k: int, n_statistics: int) -> float:
    """One Gibbs conditional, summed over its labellings, at one draw."""
    return 1e-9 * (3 + k * k * (1.2 + 0.15 * n_statistics) + 0.1 * k * 2**k)


def anchored_conditional(k: int, n_statistics: int) -> float:
    """The same under one labelling, with a sixty-fourth of the work to find that."""
    return 1e-9 * (10 + 0.4 * k * n_statistics + (3000 + k * k * (10 + n_statistics)) / 64)


def per_partition(k: int, each: float) -> float:
    """Some work on each component of a partition, with the NumPy around it."""
    return k * (each + 200e-9)


def exact_sum(
    n: int, k: int, n_statistics: int, states: float, steps: float, marginal: float
) -> float:
    return k * states * (1e-9 * steps * (100 + 10 * n_statistics) + marginal) + 6e-5 * n


def filter_step(k: int, n_statistics: int, carried: int, marginal: float) -> float:
    """One particle takes in one observation."""
    return 1.5 * k * (min(marginal, 3e-9 * n_statistics) + 1e-9 * (4 + n_statistics + carried))


def filter_sweep(k: int, n_statistics: int, seen: int, draw: float) -> float:
    return 1.4 * k * (draw + 1e-9 * (150 + seen * (1.2 + 0.15 * n_statistics)))


def ascent(k: int, steps: int, draws: int, one_pass: float, draw: float, marginal: float) -> float:
    """Variational EM from one start, with so many draws in all."""
    return 2 * steps * one_pass + k * ((draws + 1) * (draw + VARIATE) + 2 * marginal)


def grouping(k: int, n_statistics: int, marginal: float) -> float:
    """The probability of one grouping, from its statistics."""
    return k * (marginal + 1e-9 * (20 + 3 * n_statistics))


def responsibilities(k: int, n: int, n_statistics: int) -> float:
    """Every row's responsibilities, held in an array."""
    return 1e-9 * n * (20 + k * (8 + 0.1 * n_statistics))


def pursuit(n: int, columns: int, steps: int) -> float:
    """One run of FastICA."""
    return 1e-9 * (steps + 3) * (50 + n * (2.5 + 0.1 * columns))


def splitting(n: int, columns: int, n_statistics: int, parts: int, turns: int) -> float:
    """Whitening a group, cutting it along axes and turned directions, and adding up the parts."""
    cuts = (columns + turns) * (n * (4 + 0.4 * columns) + 700 * parts)
    work = (parts - 1) * (cuts + 6 * n * n_statistics) + 2 * columns**3
    return BATCH * (2 + parts + 16 * (columns > 1)) + 1e-9 * work


def annealing(k: int, n_statistics: int, marginal: float) -> float:
    """One chain moves one row with the parameters integrated out."""
    return k * (marginal + 1e-9 * (15 + 0.5 * n_statistics))


def seeding(n: int, columns: int) -> float:
    """The distances and neighbours behind one seed of a small group."""
    return 1e-9 * n * (80 + columns)


def allocating(cells: int, size: int) -> float:
    """What a sweep on a fused graph spends beside its instructions."""
    return 1.2e-8 * cells + 3e-7 * size


def student_mixture(terms: int, size: int) -> float:
    """Drawing a vector of points from a mixture of Student distributions, and weighing them."""
    return 3e-6 + 4e-7 * size + size**2 * (8e-9 + 1.2e-9 * terms)


def relabelling(size: int, count: int) -> float:
    return 1e-4 + 3e-8 * size * count


def building_density(replay: float) -> float:
    """Parsing and checking a model whose density takes that long to replay at one point."""
    return 0.3 + 600 * replay


def proposal(terms: int, size: int, k: int, count: int) -> float:
    """The general proposal draws or routes ``count`` points of ``size`` coordinates."""
    each = 3e-8 * size + 2e-10 * size**2 + terms * (1e-8 * k * k + 2.5e-10 * k * 2**k + 2e-8)
    return 4e-4 + 3e-5 * terms + 1.4 * count * each


def metropolis_sweep(steps: int, density: float, routing: float) -> float:
    return steps * (density + 1e-4) + 5 * routing


def hamiltonian_step(size: int, axes: int, count: int) -> float:
    """What a step spends beside its gradients."""
    return 1.2e-4 + count * size * (1.2e-8 + 3e-10 * axes)


def fitting_normal(size: int, count: int) -> float:
    return 1e-3 + size * count * (3e-8 + 1e-10 * size) + 1e-9 * size**3


def incomplete_row(columns: int, missing: float, cubed: float) -> float:
    """One correlated normal component, at a row with so many missing cells, and their mean cube."""
    return 1e-9 * (40 + 0.1 * columns**2 + missing * (15 + 0.3 * columns) + 0.2 * cubed)


def normal_predictive(size: int, blocks: int) -> tuple[float, float]:
    """A group's predictive density at a tile of rows, and the inversion that it rests on."""
    return 1e-9 * (30 + blocks * (4 + 0.6 * size**2)), 1e-9 * (50 + blocks * (30 + 4 * size**2))


def independent_predictive(columns: int, shared: bool) -> tuple[float, float]:
    return 1e-9 * (10 + columns * (6 if shared else 20)), 1e-9 * (
        40 + columns * (15 if shared else 50)
    )


def rate_predictive() -> tuple[float, float]:
    return 6e-8, 3e-8


def item_predictive(categories: int) -> tuple[float, float]:
    return 1e-9 * (10 + categories), 1e-9 * (20 + 6 * categories)


def collapsed_sweep(n_statistics: int, weighed: int, renewed: int, allocated: int) -> float:
    """What a chain on partitions spends around its predictive densities, and on splits."""
    return 1e-9 * (
        150 * weighed + (200 + n_statistics) * renewed + (25 + 4 * n_statistics) * allocated
    )


def imputation(groups: float, rows: int, row: float, draw: float) -> float:
    """What it spends to draw the missing cells of so many rows."""
    return (groups + 3) * rows * row + 2 * groups * draw


def regrouping(moves: int, draws: int, draw: float, marginal: float) -> float:
    """What its moves spend on whole groups."""
    return moves * (6e-7 + 10 * marginal) + 0.5 * draws * draw
