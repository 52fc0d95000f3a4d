"""Whitened features and the M step of normal linear components. `kernels` states the model."""

from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.components import Components, Predictor
from pymc_mixml._conjugate.search.projections import narrowed
from pymc_mixml._core import costs
from pymc_mixml._core.limits import check_size
from pymc_mixml._numerics.elementary import LOG_2PI
from pymc_mixml.families._linear import independent, kernels, predictive
from pymc_mixml.families._linear.gaps import as_one_normal, normal_gaps


class Whitening(NamedTuple):
    """A model's coefficients are ``centre + covariates.T @ B @ responses.T``, block by block."""

    centre: np.ndarray  # (blocks, p, q)
    covariates: np.ndarray  # (p, p)
    responses: np.ndarray  # (blocks, q, q), lower triangular


class LinearComponents(Components):
    kernels = (kernels.natural, kernels.draw, kernels.marginal, kernels.log_prior)

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        whitening: Whitening,
        nu: float,
        shared: bool,
        k: int,
        is_searched: bool = True,
    ) -> None:
        """From (n, p) covariates and (n, blocks * q) responses, which may have gaps if p is 1.

        Only a search needs good stand-ins for the missing cells.
        """
        self.whitening, self.nu = whitening, nu
        self.blocks, self.p, self.q = blocks, p, q = whitening.centre.shape
        missing = np.isnan(y)
        if missing.any():
            is_fitted = q > 1 and is_searched
            y = as_one_normal(y)[0] if is_fitted else np.where(missing, whitening.centre.ravel(), y)
        residual = y.reshape(-1, blocks, q).transpose(1, 2, 0) - whitening.centre.mT @ x.T
        responses = np.linalg.inv(whitening.responses) @ residual
        covariates = whitening.covariates @ x.T
        joint = np.hstack([np.broadcast_to(covariates, (blocks, *covariates.shape)), responses])
        self._lower = np.tril_indices(p + q)
        self._cells, unit = np.full(blocks * q, len(y)), 0.0
        self._is_regression = p > 1 or bool(np.any(x != 1))
        if q == 1 and missing.any():
            joint *= ~missing.T[:, None]
            self._cells, unit = (~missing).sum(axis=0), whitening.covariates.item() ** -2
        check_size(blocks * len(self._lower[0]), len(y), f"A normal on {y.shape[1]} columns")
        self.features = np.ones((1 + blocks * len(self._lower[0]), len(y)))
        products = self.features[1:].reshape(blocks, -1, len(y))
        for t, (a, b) in enumerate(zip(*self._lower, strict=True)):
            np.multiply(joint[:, a], joint[:, b], out=products[:, t])
        if q > 1 and missing.any():
            self.gaps = normal_gaps(missing, joint[0], self.features, whitening.responses[0])
        log_scales = np.log(np.diagonal(whitening.responses, axis1=1, axis2=2)).ravel()
        self.log_base = float(-self._cells @ (log_scales + LOG_2PI / 2))
        counted = ~missing if unit else np.broadcast_to(True, y.shape)
        self.row_bases = counted @ -(log_scales + LOG_2PI / 2)
        table = np.hstack([y if p == 1 else residual.reshape(-1, len(y)).T, x])
        table = (table - table.mean(axis=0))[:, np.ptp(table, axis=0) > 0]
        self.coordinates = narrowed(
            table / table.std(axis=0) if table.size else np.zeros((len(y), 1))
        )
        self.prior = np.tile([p, q, blocks, shared, nu, unit], (k, 1)).astype(float)
        self.width = blocks * (p + q) * q
        self.separable = self.conjugate = not shared
        self.least_size = 0.0 if shared else p + q + 0.5
        self.flat_columns = 0 if shared else blocks * q
        size = p + q
        self.draw_cost = blocks * (
            costs.VARIATE * (4 + size**2 / 2) + costs.ARITHMETIC * 2 * size**3
        )
        self.marginal_cost = blocks * costs.ARITHMETIC * (4 * q + size**2 + size**3 / 20)
        if unit:
            each = costs.independent_predictive(blocks, shared)
            self.predictor = Predictor(independent.predictive, *independent.room(blocks), *each)
        else:
            each = costs.normal_predictive(size, blocks)
            self.predictor = Predictor(predictive.predictive, *predictive.room(p, q, blocks), *each)

    def scratch(self) -> np.ndarray:
        return np.empty(((self.p + self.q) * (self.p + self.q + 1) + 3) * kernels.LANES)

    def count_rows(self, counts: np.ndarray) -> None:
        self.prior, self.predictor = self.prior.copy(), None
        if not self._is_regression:
            self.prior[:, kernels.UNIT] = self.whitening.covariates.item() ** -2
            return
        # Subjects with one mean residual can still differ in its trend along each covariate.
        trends = (self.features[-1 - self.p : -1] / counts).T
        trends = (trends - trends.mean(axis=0)) / (trends.std(axis=0) + 1e-300)
        self.coordinates = narrowed(np.hstack([self.coordinates[:, :1], trends]))
        self.prior[:, kernels.UNIT] = -len(self.features)
        self.features = np.vstack([self.features, counts])

    @property
    def free_parameters(self) -> int:
        covariances = self.k if self.separable else 1
        return self.blocks * self.q * (2 * self.k * self.p + covariances * (self.q + 1)) // 2

    def log_evidence_under(
        self, statistics: np.ndarray, nu: float, kappa: float, psi: np.ndarray
    ) -> np.ndarray:
        """log p(y | z) of (S, K, D) statistics under C other priors, (C, S), less the base.

        ``kappa`` is a factor on this prior's, and ``psi``, (C, columns), one for each column.
        """
        prior = self.prior[:1].repeat(statistics.shape[1], axis=0)
        prior[:, kernels.NU], prior[:, kernels.UNIT] = nu, prior[:, kernels.UNIT] * kappa
        responses = psi.reshape(len(psi), self.blocks, self.q)
        scales = np.insert(responses, [0] * self.p, kappa, axis=2) ** -0.5
        factors = (scales[..., self._lower[0]] * scales[..., self._lower[1]]).reshape(len(psi), -1)
        factors = np.insert(factors, 0, 1.0, axis=1)[:, None, None]
        moved = self.with_prior(prior).log_marginal(statistics[..., : factors.shape[-1]] * factors)
        return moved - (np.log(psi) @ self._cells / 2)[:, None]

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B, (..., K, blocks, p, q), and R, (..., K, blocks, q, q)."""
        stacked = theta.reshape(*theta.shape[:-1], self.blocks, self.p + self.q, self.q)
        return stacked[..., : self.p, :], stacked[..., self.p :, :]

    def pack(self, coefficients: np.ndarray, roots: np.ndarray) -> np.ndarray:
        roots = np.broadcast_to(roots, (*coefficients.shape[:-2], self.q, self.q))
        stacked = np.concatenate([coefficients, roots], axis=-2)
        return stacked.reshape(*stacked.shape[:-3], self.width)

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        p, q = self.p, self.q
        packed = statistics[..., 1 : 1 + self.blocks * len(self._lower[0])]
        packed = packed.reshape(*statistics.shape[:-1], self.blocks, -1)
        joint = np.empty((*packed.shape[:-1], p + q, p + q))
        joint[(..., *self._lower)] = joint[(..., *self._lower[::-1])] = packed
        gram = joint[..., :p, :p] + penalised * np.eye(p)
        coefficients = np.linalg.pinv(gram, hermitian=True) @ joint[..., :p, p:]
        scatter = joint[..., p:, p:] - joint[..., p:, :p] @ coefficients
        unit = self.prior[0, kernels.UNIT]
        if unit > 0:
            weight = unit * joint[..., :1, :1]
        else:
            weight = statistics[..., int(-unit), None, None, None]
        weight = weight + penalised * p
        raw = np.trace(joint[..., p:, p:], axis1=-2, axis2=-1)[..., None, None]
        if not self.separable:
            scatter, weight, raw = (x.sum(axis=1, keepdims=True) for x in (scatter, weight, raw))
        scatter = scatter + penalised * np.eye(q)
        # A scatter that is singular, as far as rounding can tell, is a collapse.
        sound = np.linalg.eigvalsh(scatter)[..., :1, None] > 1e-11 * (raw + weight)
        covariance = scatter / (weight + penalised * (self.nu + q + 1))
        roots = np.linalg.inv(np.linalg.cholesky(np.where(sound, covariance, np.eye(q)))).mT
        return self.pack(coefficients, np.where(sound, roots, np.nan))
