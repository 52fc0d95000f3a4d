"""The group ``draws``: a bounded number of posterior draws for each K, with a verdict on them.

Draws are values of the model's variables, so a stored result does not depend on the kernels. They
stand in the order in which they were made, chain after chain. So consecutive stretches of them can
be compared as chains.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixml._core.doubts import Code, Doubt, Verdict
from pymc_mixml._core.estimate import StoredDraws
from pymc_mixml._core.netcdf import legal_name
from pymc_mixml._core.results import check_format, provenance

MOST_DRAWS, _FEWEST_DRAWS = 1000, 16
# For one K: 4 MB.
_MOST_NUMBERS = 500_000

UNRELIABLE_EVIDENCE = Doubt(
    Code.UNCONFIRMED, "They come from an evidence that is not reliable.", "Raise budget=."
)


def capacity(numbers: int) -> int:
    """How many draws of so many numbers each are kept for one K."""
    return int(np.clip(_MOST_NUMBERS // max(numbers, 1), _FEWEST_DRAWS, MOST_DRAWS))


def draws_by_k(stored: Mapping[int, StoredDraws | None]) -> xr.Dataset:
    """The variables differ in shape between K, so all their values stand in one vector."""
    rows, parts, start = [], [np.empty(0)], 0
    for each in stored.values():
        values, size, verdict, components = each or StoredDraws({}, 0, Verdict(), 0)
        shapes = {name: x.shape[1:] for name, x in values.items()}
        rows.append(
            {
                "components": components,
                "count": size,
                "start": start,
                "shapes": json.dumps(shapes),
                "reliable": bool(size) and not verdict.codes,
                "doubts": verdict.codes,
                "reason": verdict.reason,
            }
        )
        parts += [x.ravel() for x in values.values()]
        start += sum(x.size for x in values.values())
    variables: dict[str, Any] = {name: ("k", [row[name] for row in rows]) for name in rows[0]}
    variables["value"] = "number", np.concatenate(parts, dtype=float)
    return xr.Dataset(variables, {"k": list(stored)}, provenance())


def draws_group(stored: StoredDraws) -> xr.Dataset:
    return draws_by_k({stored.components: stored}).isel(k=0, drop=True)


def stored_draws(groups: Mapping[str, xr.Dataset], k: int) -> StoredDraws | None:
    """What a result keeps for this K, if anything. The arrays are views of the result's."""
    group = groups.get("draws")
    if group is None:
        return None
    check_format(group)
    columns = {name: np.ravel(x.values) for name, x in group.variables.items()}
    if not len(found := np.flatnonzero((columns["components"] == k) & (columns["count"] > 0))):
        return None
    row = found[0]
    values, size, start = {}, int(columns["count"][row]), int(columns["start"][row])
    for name, shape in json.loads(columns["shapes"][row]).items():
        # Earlier releases named a family's variables after any column as it was.
        name = legal_name(name) if "family" in groups else name
        stop = start + size * math.prod(shape)
        values[name], start = columns["value"][start:stop].reshape(size, *shape), stop
    verdict = Verdict(str(columns["doubts"][row]), str(columns["reason"][row]))
    return StoredDraws(values, size, verdict, k)
