"""What a result of `select` or `evidence` says about K, and the names given to its components."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.results import check_format
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._evidence.posterior_k import stored_in_doubt

Groups = Mapping[str, xr.Dataset]


def only_k(groups: Groups) -> int | None:
    """K, for a result of `evidence` that kept draws or modes, or one K of that of `select`."""
    evidence = groups.get("evidence")
    if evidence is None or "k" in evidence.dims:
        return None
    if "k" in evidence.coords:
        return int(evidence["k"])
    kept = groups.get("draws", groups.get("modes"))
    return None if kept is None else int(kept["components"])


def is_selection(groups: Groups) -> bool:
    """Whether the result has evidences, and no draws of the user's."""
    over_k = "evidence" in groups and "k" in groups["evidence"].dims
    return over_k or ("posterior" not in groups and only_k(groups) is not None)


def probability_of_k(groups: Groups, single: bool = True) -> pd.Series:
    """With ``single``, a result for one K gives that K all the probability."""
    only = only_k(groups) if single else None
    if only is None and "k" not in groups.get("evidence", xr.Dataset()).dims:
        raise ValueError("This is not a result of mx.select. Pass what mx.select returned.")
    evidence = groups["evidence"]
    check_format(evidence)
    return evidence["probability"].to_series() if only is None else pd.Series({only: 1.0})


def method_of(groups: Groups, k: int) -> str:
    """The method behind the evidence of one of the result's K."""
    evidence = groups["evidence"]
    return str(evidence["method"].sel({"k": k} if "k" in evidence.dims else {}).item())


def warn_if_doubtful(groups: Groups) -> None:
    """Warn if the posterior over K rests on an evidence that is not reliable."""
    evidence = groups["evidence"]
    if "k" not in evidence.dims:
        return
    if doubtful := stored_in_doubt(evidence):
        warn(
            f"This rests on the posterior over K, and the evidence for K in {doubtful} is not "
            "reliable. mx.compare says why; k= fixes the number of components."
        )


def names_in(groups: Groups) -> dict[int, str]:
    """The components' names by their numbers, in the order to show them."""
    if "names" not in groups:
        return {}
    numbers = groups["names"]["number"]
    return dict(zip(numbers.values.tolist(), map(str, numbers["name"].values), strict=True))


def best_k(groups: Groups, k: int | None) -> int:
    """The one asked for, or the one whose components have names, or else the most probable."""
    probability = probability_of_k(groups)
    if k is not None:
        return check_positive_integer(k, "k")
    if len(probability) > 1 and (names := names_in(groups)):
        return len(names)
    warn_if_doubtful(groups)
    return int(probability.idxmax())
