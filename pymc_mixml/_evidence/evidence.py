"""The marginal likelihood of a model."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.compat import Result, groups_of, make_result, with_model
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.draws import draws_group
from pymc_mixml._core.estimate import Settings
from pymc_mixml._core.results import check_format, data_groups, evidence_group
from pymc_mixml._core.runtime import (
    RandomSeed,
    progress,
    resolve_cores,
    resolve_executor,
    resolve_seed,
)
from pymc_mixml._evidence.policies.model import check_request, estimate_model
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.recognition.draws import check_same_data


def _earlier_run(groups: Mapping[str, xr.Dataset], model: pm.Model) -> dict[str, np.ndarray]:
    if "evidence" not in groups or "anchors" not in groups["evidence"]:
        raise ValueError("resume=True needs a result of method='imis' as the first argument.")
    check_format(groups["evidence"])
    check_same_data(model, groups)
    return {name: values.values for name, values in groups["evidence"].items()}


def evidence(
    idata: Result | None = None,
    *,
    model: pm.Model | None = None,
    method: str = "auto",
    target_se: float = 0.02,
    budget: float = 60.0,
    cross_check: bool = True,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Result:
    """Estimate a model's log evidence (log marginal likelihood), with its standard error.

    An estimate that fails a diagnostic is marked as not reliable and a `MixtureWarning` says why.

    Parameters
    ----------
    idata : InferenceData or DataTree, optional
        Posterior draws from any sampler, or the pair that `posterior` returns. Without them, a
        method that needs draws makes its own.
    model : pymc.Model, optional
        Default: the model on the context stack.
    method : str, default "auto"
        ``"auto"`` searches for the posterior's modes and then chooses an estimator. To choose one
        yourself, name it:

        - ``"bridge"``: bridge sampling.
        - ``"chib"``: Chib's identity, averaged over the labellings.
        - ``"smc"``: a particle filter over the allocations.
        - ``"imis"``: incremental mixture importance sampling.
        - ``"exact"``: the sum over all allocations, where that is feasible.
        - ``"partitions"``: simulated tempering over partitions of the rows.
        - ``"importance"``: importance sampling from a fitted proposal.
        - ``"tempering"``, ``"annealing"``, ``"arrivals"``: sequential Monte Carlo from the prior,
          from a fitted proposal, or by adding observations (data tempering).
        - ``"gelfand_dey"``: reciprocal importance sampling.
        - ``"prior"``: the mean likelihood of draws from the prior.

        ``"chib"``, ``"smc"``, ``"imis"`` and ``"partitions"`` need a mixture with closed-form Gibbs
        updates. Any method that a result reports can be asked for.
    target_se : float, default 0.02
        Work stops once the standard error is this small.
    budget : float, default 60
        Work also stops after about this many seconds of one core. The seconds are estimated from
        counts of operations, so a seed gives the same result on a busy machine. For a model without
        closed-form Gibbs updates, the clock also ends a run that takes much longer than this.
    cross_check : bool, default True
        Compare the estimate with a short run of an independent estimator.
    random_seed : int or Generator, optional
    cores : int, optional
        Threads; the result does not depend on their number. Default: all, up to eight.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs independent replicates and batches of importance samples.
    progressbar : bool, default True
    **options
        For ``"imis"``: ``components=51``, ``draws_per_step=10_000``, ``final_draws=100_000``,
        ``defensive=0.5``, ``proposals=("multinomial", "dirichlet")``, and ``resume=True`` to add
        components to the result given as ``idata``. For a model without closed-form Gibbs updates:
        ``particles``, the number of chains in one job.

    Returns
    -------
    InferenceData or DataTree
        The input's groups and a group ``evidence``, with the scalars ``log_evidence``, ``se`` and
        ``reliable``, the method's diagnostics, and the attributes ``method``, ``reason`` (why it
        is not reliable), ``doubts`` (the same as codes), ``note`` and ``random_seed``. The
        group ``draws`` keeps posterior draws for `posterior`, `membership` and `summary`. A model
        with closed-form Gibbs updates also gets ``floor``, a lower bound on the log evidence, and a
        group ``modes`` of allocations from which a later search can start.

    References
    ----------
    Bridge: Meng and Wong (1996), Frühwirth-Schnatter (2004). Chib (1995), symmetrized as in Marin
    and Robert (2014). Filter: Fearnhead (2004). Exact sum: Fearnhead (2005). IMIS: Steele, Raftery
    and Emond (2006). Tempering: Del Moral, Doucet and Jasra (2006). Gelfand and Dey (1994).

    Examples
    --------
    >>> with mx.mixture_model(mx.datasets.galaxy(), 3):
    ...     result = mx.evidence(random_seed=1)["evidence"]
    >>> round(float(result["log_evidence"])), bool(result["reliable"])
    (-228, True)
    """
    resume = options.pop("resume", False)
    method = "imis" if resume and method == "auto" else method
    check_request(method, target_se, budget, options)
    idata, model = with_model(idata, model)
    groups = {} if idata is None else groups_of(idata)
    model, seed = resolve_model(model), resolve_seed(random_seed)
    executor = resolve_executor(executor)
    if resume:
        options["resume"] = _earlier_run(groups, model)
    with naming_faults(model), progress("Evidence", None, progressbar) as update:
        rng, threads = np.random.default_rng(seed), resolve_cores(cores)
        settings = Settings(rng, target_se, budget, threads, executor, lambda note: update(0, note))
        estimate = estimate_model(
            model, groups, method, settings, cross_check=cross_check, **options
        )
    if estimate.doubts:
        warn(f"The evidence is not reliable. {estimate.reason}")
    group = evidence_group(estimate, random_seed=seed, target_se=float(target_se))
    for earlier in ("modes", "draws"):
        groups.pop(earlier, None)
    if estimate.draws is not None:
        groups["draws"] = draws_group(estimate.draws)
    if estimate.findings is not None:
        groups["modes"] = estimate.findings.group()
    return make_result(data_groups(model) | groups | {"evidence": group}, like=idata)
