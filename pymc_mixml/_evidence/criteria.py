"""The fit table that a paper reports beside the evidence. `_mcmc/em.py` defines its criteria.

Each is at the highest maximum of the likelihood that EM finds, from the result's posterior draws
and from dispersed starts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.compat import is_model
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.draws import stored_draws
from pymc_mixml._mcmc.em import CRITERIA, Collapsed, criteria_of
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml.families._problem import Problem

_FROM_DRAWS = 10
Groups = Mapping[str, xr.Dataset]


def _model(groups: Groups, k: int | None, given: Any, name: Any) -> pm.Model:
    if is_model(given):
        return given
    if k is not None and callable(given):
        return given(k)
    if k is not None and given is None and "family" in groups:
        return Problem.from_groups(groups).model(k)
    raise ValueError(
        f"The criteria need the model of {name!r}, which its result does not hold. Pass model=: "
        "the function that mx.select was given, or for a dict of results a dict of models."
    )


def criteria_for(groups: Groups, k: int | None, given: Any, name: Any) -> dict[str, float]:
    """Of one K of a result of `select`, or with no ``k`` of one of `evidence`."""
    model, starts = _model(groups, k, given, name), None
    if k is None and "draws" in groups:
        k = int(groups["draws"]["components"])
    if k is not None and (stored := stored_draws(groups, k)) is not None:
        starts = {name: x[evenly(stored.size, _FROM_DRAWS)] for name, x in stored.values.items()}
    rng = np.random.default_rng(groups["evidence"].attrs.get("random_seed"))
    try:
        found, has_settled = criteria_of(model, starts, rng)
    except Collapsed:
        warn(
            f"{name!r} has no criteria: from every start a component collapsed onto a few or tied "
            "rows, where the likelihood has no maximum. Its evidence stands."
        )
        return dict.fromkeys(CRITERIA, np.nan)
    if not has_settled:
        warn(f"EM has not converged for {name!r}, so its log likelihood may be a little too low.")
    return found
