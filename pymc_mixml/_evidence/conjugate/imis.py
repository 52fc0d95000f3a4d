"""Incremental mixture importance sampling over the allocations (Steele, Raftery and Emond 2006).

    p(y) = E_q[p(y | z) p(z) / q(z)],  q = d p(z) + (1 - d) x the mean of the proposals so far

The parameters are integrated out, and the defensive fraction d of the prior bounds the weights.
Each step adds proposals around the conditional mode given the heaviest allocation yet drawn. A
fresh sample from the last mixture gives the estimate.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_mixml._conjugate.em import map_estimate
from pymc_mixml._conjugate.gaps import gap_refusal
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.modes import Modes
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._evidence.conjugate.imis_proposals import (
    DirichletMultinomials,
    LabelSwitching,
    labels_from,
)
from pymc_mixml._evidence.importance import from_weights
from pymc_mixml._numerics.averages import independent_average, log_mean_exp, log_sum
from pymc_mixml._numerics.resampling import resample

OPTIONS = ("components", "draws_per_step", "final_draws", "defensive", "proposals", "resume")
_KINDS = {"multinomial": LabelSwitching, "dirichlet": DirichletMultinomials}
_MOST_ROWS = 20_000
_KEPT = 32


def refusal(mixture: Mixture) -> str | None:
    if mixture.n <= _MOST_ROWS and mixture.k <= 255:
        return gap_refusal(mixture.gaps)
    return (
        f"IMIS is limited to {_MOST_ROWS} observations and 255 components: beyond that its "
        "weights are hopelessly uneven. Use method='auto'."
    )


def _weigh(
    mixture: Mixture, proposals: Sequence[Any], defensive: float, job: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Log weights of some draws from the mixed proposal, and the statistics of a few: the heaviest,
    and then some chosen by weight."""
    count, rng = job[0], np.random.default_rng(job[1])
    fractions = np.r_[defensive, np.full(len(proposals), (1 - defensive) / max(len(proposals), 1))]
    from_prior, *sizes = rng.multinomial(count, fractions)
    weights = np.exp(mixture.draw_log_weights(np.zeros((from_prior, 1, mixture.k)), rng))
    parts = [proposal.sample(size, rng) for proposal, size in zip(proposals, sizes, strict=True)]
    labels = np.concatenate([labels_from(weights, np.zeros(mixture.n, dtype=int), rng), *parts])
    statistics = mixture.statistics_of(labels)
    log_prior = mixture.log_allocation_prior(statistics[..., 0])
    log_densities = np.stack([log_prior, *(proposal.log_density(labels) for proposal in proposals)])
    with np.errstate(divide="ignore"):
        log_proposal = log_mean_exp(
            log_densities + np.log(fractions * len(fractions))[:, None], axis=0
        )
    log_weights = mixture.components.log_marginal(statistics) + log_prior - log_proposal
    chosen = np.append(np.argmax(log_weights), resample(log_weights, _KEPT, rng))
    return log_weights + mixture.components.log_base, statistics[chosen]


def _sample(
    mixture: Mixture, proposals: Sequence[Any], defensive: float, count: int, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    batch = int(np.clip(500_000 // (mixture.n + mixture.k * mixture.n_statistics), 16, 5000))
    sizes = np.diff(np.r_[0:count:batch, count]).tolist()
    jobs = zip(sizes, settings.rng.integers(2**63, size=len(sizes)).tolist(), strict=True)
    batches = settings.map(functools.partial(_weigh, mixture, proposals, defensive), jobs)
    heaviest = max(batches, key=lambda result: result[0].max())[1][0]
    masses = np.array([log_sum(log_weights) for log_weights, _ in batches])
    chosen = [batches[b][1][1 + i] for i, b in enumerate(resample(masses, _KEPT, settings.rng))]
    return np.concatenate([log_weights for log_weights, _ in batches]), np.array(
        [heaviest, *chosen]
    )


def _mode_given(mixture: Mixture, statistics: np.ndarray, rng: np.random.Generator) -> Draws:
    """The conditional posterior's mode; a draw from it where there is none."""
    draw = mixture.draw_given(statistics[None], rng)
    mode = draw
    for _ in range(3):
        mode = mixture.maximise(statistics[None], mode, penalised=True)
        theta = np.where(
            np.isfinite(mode.theta).all(axis=-1, keepdims=True), mode.theta, draw.theta
        )
        mode = mode._replace(theta=theta)
    return mode.take(0)


def estimate(
    mixture: Mixture,
    draws: Draws | None,
    settings: Settings,
    modes: Modes,
    *,
    components: int = 51,
    draws_per_step: int = 10_000,
    final_draws: int = 100_000,
    defensive: float = 0.5,
    proposals: str | Sequence[str] = ("multinomial", "dirichlet"),
    resume: Mapping[str, np.ndarray] | None = None,
) -> Estimate:
    """``components`` counts the prior; ``resume`` holds an earlier run's diagnostics."""
    components = check_positive_integer(components, "components")
    draws_per_step = check_positive_integer(draws_per_step, "draws_per_step", 2)
    final_draws = check_positive_integer(final_draws, "final_draws", 2)
    kinds = [proposals] if isinstance(proposals, str) else list(proposals)
    if not kinds or not set(kinds) <= set(_KINDS):
        raise ValueError(f"proposals must be among {list(_KINDS)}; got {proposals!r}.")
    if not 0 <= defensive <= 1:
        raise ValueError(f"defensive is the prior's share, from 0 to 1; got {defensive!r}.")
    if components == 1 or defensive == 1:
        components, defensive = 1, 1.0
    trace: list[tuple[float, ...]] = []
    if resume is not None:
        anchors = list(resume["anchors"])
        if anchors[0].shape != (mixture.k, mixture.n_statistics):
            raise ValueError("The result to resume is from another model. Start afresh.")
        trace = list(
            zip(resume["trace"], resume["trace_se"], resume["trace_components"], strict=True)
        )
    elif draws is not None:
        flat = draws.flat()
        best = flat.take(int(np.argmax(mixture.log_likelihood(flat))))
        statistics = mixture.expectation(best.take(None))[1][0]
        anchors = [mixture.natural(_mode_given(mixture, statistics, settings.rng))]
    else:
        anchors = [mixture.natural(map_estimate(mixture, modes.statistics[:8], settings.rng))]

    def around(anchor: np.ndarray) -> list[Any]:
        responsibilities = softmax(mixture.components.features.T @ anchor.T, axis=1)
        return [_KINDS[kind](responsibilities) for kind in kinds]

    mixed = [proposal for anchor in anchors for proposal in around(anchor)]
    while True:
        last = len(mixed) + 1 >= components
        used = mixed[: components - 1]
        count = final_draws if last else draws_per_step
        log_weights, (heaviest, *sample) = _sample(mixture, used, defensive, count, settings)
        average = independent_average(log_weights)
        trace.append((average.log_value, average.se, len(used) + 1))
        settings.report(f"imis, {len(used) + 1} components: {average.log_value:.2f}")
        if last:
            break
        anchors.append(mixture.natural(_mode_given(mixture, heaviest, settings.rng)))
        mixed += around(anchors[-1])
    values, errors, sizes = np.array(trace).T
    cure = "Resume with more components, or use method='auto'."
    result = from_weights(log_weights, "imis", "IMIS", cure).noted(
        trace=("step", values),
        trace_se=("step", errors),
        trace_components=("step", sizes.astype(int)),
        cv=average.se,
        anchors=(("anchor", "anchor_component", "anchor_feature"), np.array(anchors)),
    )
    return replace(result, sample=np.array(sample))
