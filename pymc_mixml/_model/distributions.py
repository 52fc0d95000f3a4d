"""Distributions that the families need and PyMC lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

BARTLETT_DIAGONAL, BARTLETT_OFF_DIAGONAL = "bartlett_diagonal", "bartlett_off_diagonal"


def inverse_wishart_cholesky(nu: float, psi: np.ndarray, lead: tuple[str, ...], dim: str) -> Any:
    """Cholesky factors of InverseWishart(nu, psi) matrices, from Bartlett's decomposition."""
    d = len(psi)
    freedom = nu - d + 1.0 + np.arange(d)
    diagonal = pm.Gamma(BARTLETT_DIAGONAL, freedom / 2, np.float64(0.5), dims=(*lead, dim))
    root = diagonal_matrices(pt.sqrt(diagonal))
    if d > 1:
        rows, columns = np.triu_indices(d, 1)
        pm.modelcontext(None).add_coord("pair", np.arange(len(rows)))
        above = pm.Normal(BARTLETT_OFF_DIAGONAL, np.float64(0), np.float64(1), dims=(*lead, "pair"))
        position = np.zeros((d, d), dtype=int)
        position[rows, columns] = np.arange(len(rows))
        root = root + above[..., position] * np.triu(np.ones((d, d)), 1)
    return pt.linalg.solve_triangular(root, np.linalg.cholesky(psi).T, lower=False, b_ndim=2).mT


def diagonal_matrices(vectors: Any) -> Any:
    return vectors[..., None] * pt.eye(vectors.shape[-1], dtype=vectors.dtype)


def _items_logp(value: Any, p: Any) -> Any:
    chosen = pt.eq(value[..., None], pt.arange(p.shape[-1]))
    return pt.log((chosen * p).sum(axis=-1)).sum(axis=-1)


def _items_random(p: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    shape = p.shape[:-1] if size is None else (*size, p.shape[-2])
    return (rng.uniform(size=(*shape, 1)) > p.cumsum(axis=-1)[..., :-1]).sum(axis=-1)


def independent_items(items: Sequence[Any], sizes: Sequence[int]) -> Any:
    """A vector of independent categorical items, from each one's (K, categories) probabilities."""
    padded = [
        pt.concatenate([p, pt.zeros((p.shape[0], max(sizes) - size))], axis=1)
        for p, size in zip(items, sizes, strict=True)
    ]
    return pm.CustomDist.dist(
        pt.stack(padded, axis=1),
        logp=_items_logp,
        random=_items_random,
        signature="(m,c)->(m)",
        dtype="int64",
        class_name="IndependentItems",
    )
