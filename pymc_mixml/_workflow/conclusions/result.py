"""Read a result of `relate`, for its table and its plot."""

from typing import Any

from pymc_mixml._core.results import check_format, flattened
from pymc_mixml._workflow.selection import Groups
from pymc_mixml.families._base import Entry
from pymc_mixml.families._covariates import LOG_ODDS

OUTCOME_MEAN, DIFFERENCE, STATISTIC = "outcome_mean", "difference", "statistic"


def is_related(groups: Groups) -> bool:
    return "relate" in groups and "posterior" in groups


def related_entries(groups: Groups) -> tuple[list[Entry], list[Any], int]:
    """The lines for every component, the components' labels, and the reference's place."""
    posterior = groups["posterior"]
    check_format(posterior)
    components, entries = posterior["component"].values.tolist(), []
    reference = list(map(str, components)).index(posterior.attrs["reference"])
    for term in posterior["covariate"].values if LOG_ODDS in posterior else ():
        entries.append(Entry(term, LOG_ODDS, flattened(posterior[LOG_ODDS].sel(covariate=term))))
    for name in posterior["outcome"].values if OUTCOME_MEAN in posterior else ():
        means = flattened(posterior[OUTCOME_MEAN].sel(outcome=name))
        statistic = groups["relate"][STATISTIC].sel(outcome=name).item()
        entries.append(Entry(name, statistic, means, statistic == "probability"))
        entries.append(Entry(name, DIFFERENCE, means - means[:, [reference]]))
    return entries, components, reference
