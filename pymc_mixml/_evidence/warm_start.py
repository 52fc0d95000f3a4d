"""What an estimate for one K may take over from earlier work on the same rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc_mixml._conjugate.search.modes import Modes
from pymc_mixml._core.allocations import Allocations


class WarmStart(NamedTuple):
    """Only the closed-form kernels use it."""

    # Found for any K or prior. The search for modes starts from these too.
    allocations: Sequence[Allocations] = ()
    # The modes for this K, if a search has found them already. There is then no other search.
    modes: Modes | None = None
    # How many nats K groups are known to gain over fewer.
    gain: float = 0.0
    # That of an earlier estimate for this very problem.
    progress: Any = None


COLD = WarmStart()
