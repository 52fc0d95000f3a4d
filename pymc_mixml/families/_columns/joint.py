"""A table's columns side by side: each function gathers one part of `base` from all of them."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mixml._conjugate.components import Components
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.recognition.binding import ComponentBinding
from pymc_mixml.families._columns.base import Column

Columns = Sequence[Column]
# Their blocks of kernels and their variables stand first, in this order.
_FIRST = {"count": 0, "category": 1}


def with_stems(columns: Columns) -> tuple[Column, ...]:
    """So that the names of their variables and dimensions all differ."""
    named, taken = list(columns), set[str]()
    for position, column in enumerate(columns):
        # netCDF takes a slash for a path. PyMC takes a double colon, or one at either end,
        # for a nested model, and a last "__" for a transform.
        stem = re.sub(r"/|::|:\Z|^:|\0", "_", str(column.name))
        named[position] = replace(column, stem=stem)
        for number in itertools.count(2):
            names = set(map(named[position].named, column.patterns))
            is_transform = any(name.endswith("__") for name in (named[position].stem, *names))
            if len(names - taken) == len(column.patterns) and not is_transform:
                break
            named[position] = replace(column, stem=f"{stem}_{number}")
        taken |= names
    return tuple(named)


def by_peers(columns: Columns) -> Iterator[tuple[type[Column], list[Column], list[int]]]:
    """The columns that have a factor of their own: each class, its columns and their positions."""
    groups: dict[type[Column], list[int]] = {}
    for position, column in enumerate(columns):
        if column.n_own:
            groups.setdefault(column.peers(), []).append(position)
    for kind in sorted(groups, key=lambda kind: (_FIRST.get(kind.kind, 2), kind.kind)):
        yield kind, [columns[position] for position in groups[kind]], groups[kind]


def normal_positions(columns: Columns) -> list[int]:
    return [position for position, column in enumerate(columns) if column.is_normal]


def normal_coordinates(columns: Columns, values: np.ndarray) -> np.ndarray:
    """(n, columns) -> (n, those that have one)."""
    positions = normal_positions(columns)
    coordinates = values[:, positions]
    for j, position in enumerate(positions):
        coordinates[:, j] = columns[position].to_normal(values[:, position])
    return coordinates


def log_bases(columns: Columns, values: Any) -> list[Any]:
    """Of the columns that have one, each (...,), from an array or a graph."""
    return [x.log_base(values[..., i]) for i, x in enumerate(columns) if x.has_base]


def own_blocks(columns: Columns, values: np.ndarray, k: int) -> list[Components]:
    groups = by_peers(columns)
    return [x for kind, own, at in groups for x in kind.blocks(own, values[:, at], k)]


def own_bindings(
    columns: Columns, blocks: Iterator[Components]
) -> list[tuple[ComponentBinding, int]]:
    """With the number of the kernels' parameters that each covers."""
    return [kind.binding(own, blocks) for kind, own, _ in by_peers(columns)]


def add_own_variables(columns: Columns) -> dict[int, Any]:
    """By position."""
    return {
        position: variable
        for kind, own, at in by_peers(columns)
        for position, variable in zip(at, kind.add_variables(own), strict=True)
    }


def own_draws(columns: Columns, variables: Values) -> dict[int, np.ndarray]:
    """By position."""
    return {
        position: draws
        for kind, own, at in by_peers(columns)
        for position, draws in zip(at, kind.own_draws(own, variables), strict=True)
    }


def random_rows(
    columns: Columns, own: dict[int, np.ndarray], z: Any, rng: np.random.Generator
) -> np.ndarray:
    """From parameters as in `own_draws`, and the normal coordinates, (..., those that have one)."""
    coordinates = iter(() if z is None else np.moveaxis(z, -1, 0))
    cells = [
        column.random(own.get(i), next(coordinates) if column.is_normal else None, rng)
        for i, column in enumerate(columns)
    ]
    return np.stack(cells, axis=-1).astype(float)
