"""Whether draws have mixed: the R-hat of quantities that no change of labels alters.

Those are the sorted weights, and the mixture's density at a few rows spread over the data. Chains
in rival groupings can have the same likelihood, but they do not fit the same rows alike.
"""

import numpy as np

from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._numerics.averages import STUCK_R_HAT, log_sum, r_hat
from pymc_mixml._numerics.resampling import evenly

# Draws that are reported as the posterior must do better than `STUCK_R_HAT`, unless they are so few
# that chance alone would often exceed this.
_MIXED_R_HAT, _MANY_DRAWS = 1.05, 800
# Flat draws are compared in so many stretches. Fewer draws than the second say too little.
_STRETCHES, FEWEST_JUDGED = 8, 200
_ROWS, _CANDIDATE_ROWS = 16, 2000


def _spread_rows(mixture: Mixture) -> np.ndarray:
    """Evenly along a direction that mixes all the coordinates, whatever the order of the rows."""
    rows = evenly(mixture.n, _CANDIDATE_ROWS)
    points = mixture.components.coordinates[rows]
    along = points @ np.sin(np.arange(1, points.shape[1] + 1))
    return rows[along.argsort()[evenly(len(rows), _ROWS)]]


def row_densities(mixture: Mixture, draws: Draws) -> np.ndarray:
    """Their logs, for flat draws, (S, rows)."""
    return log_sum(mixture.subset(_spread_rows(mixture)).log_terms(mixture.natural(draws)), 1)


def worst_r_hat(mixture: Mixture, draws: Draws) -> float:
    """Of (chain, draw) draws."""
    flat = draws.flat()
    quantities = np.hstack([row_densities(mixture, flat), np.sort(flat.log_weights, axis=1)])
    return r_hat(quantities.reshape(*draws.shape, -1))


def poor_mixing(worst: float, cure: str) -> Doubt:
    return Doubt(Code.POOR_MIXING, f"The chains disagree (R-hat {worst:.2f}).", cure)


def judged(worst: float, count: int, cure: str) -> Doubt | None:
    """The doubt, if any, that this R-hat puts on so many draws."""
    limit = _MIXED_R_HAT if count >= _MANY_DRAWS else STUCK_R_HAT
    return poor_mixing(worst, cure) if count >= FEWEST_JUDGED and worst > limit else None


def doubt_about(mixture: Mixture, draws: Draws, cure: str) -> Doubt | None:
    """Of flat draws that stand chain after chain."""
    (count,) = draws.shape
    if count < FEWEST_JUDGED:
        return None
    stretches = np.arange(count - count % _STRETCHES).reshape(_STRETCHES, -1)
    return judged(worst_r_hat(mixture, draws.take(stretches)), count, cure)


UNWEIGHED_MODES = Doubt(
    Code.UNWEIGHED_MODES,
    "The posterior has rival groupings, whose shares of the draws could not be weighed.",
    "Rely only on what the groupings share, or try another number of components.",
)
