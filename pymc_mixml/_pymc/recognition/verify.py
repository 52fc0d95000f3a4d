"""Compare a parsed model with PyMC's density: near the data, in the tails and in the posterior.

Links are fitted at a few points. A smooth one that holds there holds everywhere, so a few more
points suffice. A graph with a kink, such as a cap or a switch, gets many.
"""

import numpy as np

from pymc_mixml._conjugate.mixture import LOG_ZERO, Draws, Mixture
from pymc_mixml._numerics.positive import quantiles
from pymc_mixml._pymc.graph.probe import NotRecognised, Point, Probe
from pymc_mixml._pymc.graph.reference_density import Claim, extremes
from pymc_mixml._pymc.recognition.binding import Binding
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

_PRIOR_DRAWS = 512
# How far into a hyperprior's tails to look.
_QUANTILES = np.array([1e-6, 1e-3, 0.03, 0.3, 0.7, 0.97, 1 - 1e-3, 1 - 1e-6])


def misread_at(
    parsed: ParsedModel, draws: Draws, point: Point | None = None, in_tail: bool = False
) -> list[str]:
    """The variables whose terms the parsed model gets wrong at some of these draws of the kernels.

    ``point`` holds the variables that the kernels do not own.
    """
    rng, flat = np.random.default_rng(0), parsed.in_order(draws.flat())
    mixture, binding = parsed.given(point or {})
    count = 2 + 4 * len(mixture.hyperprior.laws)
    if parsed.has_kinks:
        count = int(np.clip(1e6 / (mixture.n * mixture.k), 8, 64)) // (4 if parsed.external else 1)
    table = np.hstack([part.reshape(flat.shape[0], -1) for part in flat])
    with np.errstate(all="ignore"):
        for row in extremes(table, count, rng):
            given, claims = _claims(parsed, mixture, binding, flat.take(row), rng)
            if names := parsed.reference.refutes({**(point or {}), **given}, claims, in_tail):
                return names
    return []


def _claims(
    parsed: ParsedModel, mixture: Mixture, binding: Binding, draw: Draws, rng: np.random.Generator
) -> tuple[Point, list[Claim]]:
    model, structure = parsed.model, parsed.structure
    variables = binding.to_variables(draw)
    given = {model[name]: value for name, value in variables.items()}
    # Through the variables and back, so that both sides see the same rounding.
    draw, before = binding.from_variables(variables), draw
    natural, priors, data = mixture.natural(draw), tuple(given), [structure.observed]
    if structure.allocation is None:
        likelihood = float(mixture.log_likelihood(draw))
    else:
        given[structure.allocation] = labels = mixture.labels(draw, rng)
        complete = np.sum(natural * mixture.statistics_of(labels[None]))
        complete -= mixture.log_normaliser(draw)
        likelihood, data = complete + mixture.components.log_base, [*data, structure.allocation]
    # A value that has rounded onto the edge of its support says nothing of the parse.
    limits = np.r_[draw.theta.ravel(), draw.log_weights, before.log_weights]
    if not (np.allclose(draw.theta, before.theta, 1e-6, 1e-6) and np.all(limits != LOG_ZERO)):
        return given, []
    slack = 100 * mixture.rounding_error(draw.take(None))
    return given, [
        Claim(priors, float(binding.log_prior(mixture, draw))),
        Claim(tuple(data), likelihood, slack),
    ]


def _prior_draws(mixture: Mixture, rng: np.random.Generator) -> Draws:
    """With any hyperparameters spread far into their tails."""
    nothing = np.zeros((_PRIOR_DRAWS, mixture.k, mixture.n_statistics))
    if not mixture.has_hyperprior:
        return mixture.draw_given(
            nothing[: 64 if mixture.components.draw_cost > 1e-6 else None], rng
        )
    columns = [rng.permutation(quantiles(law, _QUANTILES)) for law in mixture.hyperprior.laws]
    parts = [
        mixture.fixing(hyper).draw_given(nothing[:16], rng)._replace(hyper=np.tile(hyper, (16, 1)))
        for hyper in np.transpose(columns)
    ]
    return Draws.join(parts)


def verify(parsed: ParsedModel, probe: Probe) -> None:
    """Before any work is done: near the data, and in the prior's tails."""
    rng = np.random.default_rng(0)
    for point in probe.points[: 3 if parsed.external else 1]:
        mixture = parsed.given(point)[0]
        # An arbitrary point can lie outside the support of components that we only evaluate.
        is_arbitrary = bool(parsed.external) and mixture.components.width == 0
        rows = rng.integers(mixture.n, size=(1, mixture.k, 8))
        near = mixture.draw_given(mixture.components.features.T[rows].sum(axis=2), rng)
        for draws, in_tail in ((near, is_arbitrary), (_prior_draws(mixture, rng), True)):
            if names := misread_at(parsed, draws, point, in_tail):
                raise NotRecognised(f"the log density of {names} differs from our reading of it")


def require_right_parse(parsed: ParsedModel, draws: Draws, point: Point | None = None) -> None:
    if names := misread_at(parsed, draws, point):
        raise ValueError(
            f"Where the fit has gone, the log density of {names} is not that of a plain mixture, "
            "so the kernels do not apply. Use pm.sample with its default steps, or pm.find_MAP."
        )
