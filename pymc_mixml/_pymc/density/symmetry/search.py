"""Find which variables carry component labels, by searching for a symmetry of the likelihood L.

Each variable's shape and transform suggest ways in which a permutation s of the K labels could act
on it. A combination of those is accepted if L(s x) = L(x) at some trial points x, for a cycle of
all the labels and for a swap of two. Those two permutations generate all K! of them.

The search is our own; for the symmetry and the label switching that it causes, see Stephens (2000).
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_mixml._numerics.labellings import Coding, SquareCoding, contrast
from pymc_mixml._pymc.density.density import Density
from pymc_mixml._pymc.density.prior.forward import ForwardSampler
from pymc_mixml._pymc.density.symmetry.labels import Labels, Rows
from pymc_mixml._pymc.graph.components import (
    ComponentDensities,
    filled,
    mixing_potentials,
    observed_values,
    readable_mixtures,
)
from pymc_mixml._pymc.graph.replay.values import Program, add
from pymc_mixml._pymc.graph.structure import (
    Structure,
    find_mixtures,
    free_parents,
    is_custom,
    mixture_priors,
    with_ancestors,
)
from pymc_mixml._pymc.graph.supports import transform_names

_MAX_COMBINATIONS = 4096
_MAX_GUESSED_K = 30


@dataclass(frozen=True)
class Block:
    """Free variables that carry the labels in one way.

    ``names`` is one variable, with the labels along ``axis``, or one variable per component. Kinds:

    - "plain": the entries along the axis, or the variables, change places;
    - "square": so do those along the last axis, as in a matrix of transitions;
    - "sticks": stick-breaking proportions; with no axis, a p that stands for [p, 1 - p];
    - "logits_after_zero", "logits_before_zero": K - 1 logits against a reference component; with
      no axis, K is 2 and the variable changes sign;
    - "allocation": the variable's values are labels.

    If only some of the entries or values are alike, ``members`` lists those.
    """

    names: tuple[str, ...]
    axis: int | None
    kind: str = "plain"
    members: tuple[int, ...] | None = None


class Candidate(NamedTuple):
    """K components that may be alike: all of a mixture's, or these ``members`` of ``total``."""

    k: int
    structure: Structure | None
    members: tuple[int, ...] | None = None
    total: int = 0
    # The mixture is a log-sum-exp written by hand, so that any variable may be in its weights.
    is_by_hand: bool = False


Option = tuple[Block, Rows]


def trial_points(density: Density, sampler: ForwardSampler, count: int = 12) -> np.ndarray:
    """Scattered points at which the densities are finite and, if possible, of moderate size."""
    space, rng = density.space, np.random.default_rng(0)
    reach = np.abs(space.point.sample - space.centre[:, None]).max(axis=1, keepdims=True) + 0.3
    points = space.centre[:, None] + reach * rng.standard_normal((space.size, 8 * count))
    sampler.redraw(points[:, : 6 * count], rng)
    prior, likelihood = space.program([add(list(density.priors.values())), density.likelihood])(
        points
    )
    rank = np.where(np.isfinite(prior + likelihood), -likelihood, np.inf)
    drawn = np.argsort(rank[: 6 * count])[: count - 4]
    return points[:, np.concatenate([drawn, 6 * count + np.argsort(rank[6 * count :])[:4]])]


def is_invariant(program: Program, labels: Labels, points: np.ndarray) -> bool:
    return _asymmetry(program, labels, points) < 1e-8


def search(density: Density, points: np.ndarray) -> tuple[list[Block], Labels] | None:
    """The blocks that permute together, and their action on points."""
    space, mixtures = density.space, find_mixtures(density.model, with_atoms=True)
    terms = [density.likelihood]
    if not mixtures:
        # The mixture may be written by hand in a Potential, or be the prior of a latent variable.
        latent = mixture_priors(space.variables)
        terms += [density.priors[rv] for rv in (*latent, *density.latent)]
        terms += [p for p in density.potentials.values() if _is_smooth(space.program([p]), points)]
    else:
        terms += [density.priors[rv] for rv in density.latent]
    score = space.program([add(terms)])
    points = points[:, np.isfinite(score(points)[0])]
    if points.shape[1] < 2:
        return None
    direct = [rv for rv in space.variables if _changes(density, score, rv, points).any()]
    for candidate in _candidates(density, mixtures, direct):
        k = candidate.k
        for groups in _groupings(density, candidate, points):
            grouped = {rv for group in groups for rv in group}
            alone = [rv for rv in space.variables if rv not in grouped]
            choices = {(rv,): _options(density, rv, candidate) for rv in alone}
            choices |= {group: _group_options(density, group) for group in groups}
            seen = [options for key, options in choices.items() if set(key) & set(direct)]
            if chosen := _invariant_choice(score, k, seen, points):
                hidden = [options for key, options in choices.items() if not set(key) & set(direct)]
                chosen += _hyperparameters(density, k, chosen, hidden, points)
                return [block for block, _ in chosen], _labels(k, points, chosen)
    return None


def _labels(k: int, points: np.ndarray, chosen: Sequence[Option]) -> Labels:
    return Labels(k, len(points), [rows for _, rows in chosen])


def _asymmetry(program: Program, labels: Labels, points: np.ndarray) -> float:
    """Mean relative change under a cycle and a swap, which generate all the permutations."""
    k, count = labels.k, points.shape[1]
    orders = [np.roll(np.arange(k), 1), np.r_[1, 0, 2:k]]
    moved = [labels.permute(points, np.tile(order[:, None], count)) for order in orders]
    before, *after = np.nan_to_num(
        program(np.hstack([points, *moved]))[0].reshape(3, count), nan=-1e300, neginf=-1e300
    )
    return float(np.mean(np.abs(after - before) / (1 + np.maximum(np.abs(after), np.abs(before)))))


def _is_smooth(program: Program, points: np.ndarray) -> bool:
    return len(np.unique(program(points)[0])) > 2


def _changes(density: Density, program: Program, rv: Any, points: np.ndarray) -> np.ndarray:
    """Which entries of a program's output react to one variable."""
    rows, changed = density.space.rows[rv], points.copy()
    changed[rows] = np.roll(points[rows], 1, axis=1)
    before, after = program(points)[0], program(changed)[0]
    return ~np.isclose(before, after, 1e-12, 0.0, equal_nan=True).all(axis=-1)


def _candidates(density: Density, mixtures: list[Structure], direct: list[Any]) -> list[Candidate]:
    found = [Candidate(density.trace([s.weights])[0].shape[-1], s) for s in mixtures]
    for (total, *_), structure in zip(list(found), mixtures, strict=True):
        # Beside a component for noise, outliers or zeros, the others can still change places.
        kinds = [type(each.owner.op) for each in structure.components]
        alike = [
            tuple(j for j, x in enumerate(kinds) if x is kind) for kind in dict.fromkeys(kinds)
        ]
        alike += [tuple(range(1, total)), tuple(range(total - 1))]
        found += [
            Candidate(len(m), structure, m, total) for m in dict.fromkeys(alike) if len(m) < total
        ]
    if not mixtures or any(structure.has_atoms for structure in mixtures):
        lengths = {length for rv in direct for length in density.space.values[rv].shape}
        lengths |= {len(group) for group in _by_stem(direct).values()}
        guesses = [k for k in sorted(lengths, reverse=True) if k <= _MAX_GUESSED_K]
        is_by_hand = not mixtures and max(guesses, default=0) > 1 and _is_by_hand(density.model)
        found += [Candidate(k, None, is_by_hand=is_by_hand) for k in guesses]
    return [candidate for candidate in found if candidate.k > 1]


def _is_by_hand(model: Any) -> bool:
    if any(map(is_custom, model.observed_RVs)):
        return any(structure.is_implicit for structure in readable_mixtures(model))
    return bool(model.potentials and mixing_potentials(model))


def _stem(rv: Any) -> str:
    return re.sub(r"\d+|_[a-zA-Z]$", "", rv.name)


def _by_stem(variables: Sequence[Any]) -> dict[str, list[Any]]:
    groups = defaultdict(list)
    for rv in variables:
        groups[_stem(rv)].append(rv)
    return groups


def _groupings(
    density: Density, candidate: Candidate, points: np.ndarray
) -> Iterator[list[tuple[Any, ...]]]:
    """Guesses at which separate variables play one role in the K components."""
    space, (k, structure, members, total, _) = density.space, candidate

    def form(rv: Any) -> tuple:
        return space.shapes[rv], transform_names(space.transforms[rv])

    def alike(groups: Any) -> list[tuple[Any, ...]]:
        return [tuple(g) for g in groups if len(g) == k and all(form(v) == form(g[0]) for v in g)]

    yield []
    if by_name := alike(_by_stem(space.variables).values()):
        yield by_name
    if structure is None:
        return
    owned = _owners(density, total or k, structure, points)
    owned = [owned[j] for j in members or range(k)]
    if owned[0] and len({len(variables) for variables in owned}) == 1:
        for key in (form, lambda rv: (form(rv), type(rv.owner.op).__name__, _stem(rv))):
            groups = alike(zip(*(sorted(variables, key=key) for variables in owned), strict=True))
            used = {rv for group in groups for rv in group}
            yield groups + [group for group in by_name if not used & set(group)]


def component_program(density: Density, structure: Structure) -> Program:
    """From points to the components' log densities at the data, (..., K, B)."""
    space, model = density.space, density.model
    data = observed_values(model, structure)
    densities = ComponentDensities(structure, filled(data, data))
    return space.program([densities.trace(space.tracer, space.values)[1]])


def _owners(density: Density, k: int, structure: Structure, points: np.ndarray) -> list[list[Any]]:
    """The variables that matter to one component's density alone, with their own ancestors."""
    space, model = density.space, density.model
    program = component_program(density, structure)
    reach: dict[Any, set[int]] = {rv: set() for rv in model.free_RVs}
    for rv in space.variables:
        columns = np.flatnonzero(_changes(density, program, rv, points).reshape(-1, k).any(axis=0))
        for ancestor in with_ancestors(model, [rv]):
            reach[ancestor].update(columns)
    return [[rv for rv in space.variables if reach[rv] == {j}] for j in range(k)]


def _index(density: Density, rv: Any, axis: int | None) -> np.ndarray:
    rows, shape = density.space.rows[rv], density.space.shapes[rv]
    index = np.arange(rows.start, rows.stop).reshape(shape)
    return (
        index.reshape(1, -1)
        if axis is None
        else np.moveaxis(index, axis, 0).reshape(shape[axis], -1)
    )


def _group_options(density: Density, group: tuple[Any, ...]) -> list[Option]:
    index = np.concatenate([_index(density, rv, None) for rv in group])
    plain = Block(tuple(rv.name for rv in group), None), Rows(index)
    return [plain, *_as_square(density, group[0], len(group), plain)]


def _as_square(density: Density, rv: Any, k: int, plain: Option) -> list[Option]:
    """The option in which the last axis carries the labels too, if it can."""
    space, (block, rows) = density.space, plain
    transform = "".join(transform_names(space.transforms[rv]))
    if space.values[rv].shape[-1:] != (k,) or block.axis == rv.ndim - 1:
        return []
    if space.shapes[rv][-1] != k and transform not in ("simplex", "zerosum"):
        return []
    columns = Coding(None if space.shapes[rv][-1] == k else contrast(transform, k))
    return [(replace(block, kind="square"), Rows(rows.index, SquareCoding(columns=columns)))]


def _options(density: Density, rv: Any, candidate: Candidate) -> list[Option]:
    """Each way in which one variable's shape and support would let it carry k labels."""
    space, (k, structure, members, total, is_by_hand) = density.space, candidate
    shape, free_shape = space.values[rv].shape, space.shapes[rv]
    transform = "".join(transform_names(space.transforms[rv]))
    in_weights = structure is not None and rv in free_parents(density.model, [structure.weights])
    may_break_sticks = transform in ("logodds", "interval") and (in_weights or structure is None)
    options: list[Option] = []

    def offer(axis: int | None, kind: str, form: str | None, some: Any = None) -> None:
        expand = None if form is None else contrast(form, total if some else k)
        rows = Rows(_index(density, rv, axis), Coding(expand, kind == "sticks", some))
        options.append((Block((rv.name,), axis, kind, some), rows))

    if 0 in free_shape:
        return options
    for axis, (length, free_length) in enumerate(zip(shape, free_shape, strict=False)):
        if length == free_length == k:
            offer(axis, "plain", None)
            options += _as_square(density, rv, k, options[-1])
        elif length == k == free_length + 1 and transform in ("simplex", "zerosum"):
            offer(axis, "plain", transform)
        if (
            members
            and length == total
            and (free_length == total or transform in ("simplex", "zerosum"))
        ):
            offer(axis, "plain", None if free_length == total else transform, members)
        if may_break_sticks and length == k:
            offer(axis, "sticks", None)
    for free_axis in [None] if k == 2 else [a for a, n in enumerate(shape) if n == k - 1]:
        if may_break_sticks:
            offer(free_axis, "sticks", "logits_before_zero")
        for kind in ("logits_after_zero", "logits_before_zero")[: k - 1]:
            if (in_weights or is_by_hand) and not transform:
                offer(free_axis, kind, kind)
    return options


def _combinations(choices: list[list[Option]]) -> list[list[Option]]:
    """At most one option from each list, those that use the most lists first."""
    product = itertools.product(*([*options, None] for options in choices))
    found = itertools.islice(product, _MAX_COMBINATIONS)
    return [[option for option in combination if option] for combination in found]


def _invariant_choice(
    score: Program, k: int, choices: list[list[Option]], points: np.ndarray
) -> list[Option]:
    first, cycle = points[:, :1], np.roll(np.arange(k), 1)[:, None]
    images = {id(o): _labels(k, first, [o]).permute(first, cycle) for c in choices for o in c}
    combinations = [combination for combination in _combinations(choices) if combination]
    moved = np.tile(first, len(combinations) + 1)
    for column, combination in enumerate(combinations):
        for option in combination:
            moved[option[1].index, column] = images[id(option)][option[1].index, 0]
    (scores,) = score(moved)
    passed: list[list[Option]] = []
    plausible = itertools.compress(combinations, np.isclose(scores, scores[-1], 1e-7, 1e-7))
    for combination in sorted(plausible, key=len):
        # A union of two symmetries is no new one: it would tie unrelated variables together.
        is_union = any({b for b, _ in smaller} <= {b for b, _ in combination} for smaller in passed)
        if not is_union and is_invariant(score, _labels(k, points, combination), points):
            passed.append(combination)
    return max(passed, key=len, default=[])


def _hyperparameters(
    density: Density, k: int, chosen: list[Option], hidden: list[list[Option]], points: np.ndarray
) -> list[Option]:
    """The variables outside the likelihood that must move too for the prior to change least."""
    prior = density.space.program([add(list(density.priors.values()))])
    plain = [[option for option in options if option[0].kind == "plain"] for options in hidden]
    combinations = sorted(_combinations([options for options in plain if options])[:256], key=len)
    changes = [_asymmetry(prior, _labels(k, points, chosen + c), points) for c in combinations]
    return combinations[int(np.argmin(np.round(changes, 8)))]
