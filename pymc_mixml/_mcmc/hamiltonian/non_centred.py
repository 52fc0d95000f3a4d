"""An approximation in which a few coordinates set the location and the scale of the many others.

A hierarchical posterior is a funnel, which no normal fits. With v the scores of the few, and u
those of the others, take

    few = m + L v,    others = N(R exp(b + B v) u) + A v,

where N is the map of a `Normal`, and R is the identity or, as suits a random walk, its axes. This
learns how far to non-centre each coordinate (Gorinova, Moore and Hoffman, 2020). The few get their
mean and covariance. A, b and B come from the draws and the gradients together, as in normal.py,
which for a normal posterior leaves them without noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mixml._mcmc.hamiltonian.normal import Normal, fit_normal

# The few are the smallest variables, up to so many coordinates and this fraction of all.
_MOST_FEW, _FRACTION = 16, 0.25
# Locations and scales are fitted by turns.
_TURNS, _NEWTON_STEPS, _LONGEST_STEP = 4, 4, 0.3


def _turned(rotation: np.ndarray | None, values: np.ndarray, back: bool = False) -> np.ndarray:
    return values if rotation is None else (rotation.T if back else rotation) @ values


@dataclass(frozen=True)
class NonCentred:
    """It has the methods of a `Normal`. The scores of the few come first."""

    few: np.ndarray
    others: np.ndarray
    # m, (few, 1); L and A, (size, few), in the order of the coordinates; and b beside B.
    mean: np.ndarray
    shifts: np.ndarray
    slopes: np.ndarray
    normal: Normal
    rotation: np.ndarray | None
    # Of all the scores.
    width: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        turned = 0 if self.rotation is None else len(self.rotation) // 2
        return len(self.shifts), self.normal.shape[1] + 2 * len(self.few) + 30 + turned

    def _parts(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """v, u and the log scales of u."""
        v, u = np.split(self.width * scores, [len(self.few)])
        return v, u, self.slopes[:, :1] + self.slopes[:, 1:] @ v

    def points(self, scores: np.ndarray) -> np.ndarray:
        v, u, log_scales = self._parts(scores)
        points = self.shifts @ v
        points[self.few] += self.mean
        points[self.others] += self.normal.points(_turned(self.rotation, np.exp(log_scales) * u))
        return points

    def scores(self, points: np.ndarray) -> np.ndarray:
        v = np.linalg.solve(self.shifts[self.few], points[self.few] - self.mean)
        u = self.normal.scores(points[self.others] - self.shifts[self.others] @ v)
        u = _turned(self.rotation, u, back=True)
        return np.vstack([v, u / np.exp(self.slopes[:, :1] + self.slopes[:, 1:] @ v)]) / self.width

    def in_scores(self, gradients: np.ndarray, scores: np.ndarray) -> np.ndarray:
        _, u, log_scales = self._parts(scores)
        in_u = self.normal.in_scores(gradients[self.others])
        in_u = np.exp(log_scales) * _turned(self.rotation, in_u, back=True)
        in_v = self.shifts.T @ gradients + self.slopes[:, 1:].T @ (u * in_u + 1)
        return self.width * np.vstack([in_v, in_u])

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        v, u = np.split(scores, [len(self.few)])
        log_volume = self._parts(scores)[2].sum(axis=0) + len(scores) * np.log(self.width)
        log_volume += np.log(np.sqrt(2 * np.pi) * np.diag(self.shifts[self.few])).sum()
        return self.normal.log_density(u) - np.square(v).sum(axis=0) / 2 - log_volume

    def widened(self, factor: float) -> "NonCentred":
        return replace(self, width=factor * self.width)


def _few(names: list[str]) -> np.ndarray:
    _, variable, sizes = np.unique(names, return_inverse=True, return_counts=True)
    order = sizes.argsort(kind="stable")
    chosen = order[sizes[order].cumsum() <= min(_MOST_FEW, _FRACTION * len(names))]
    return np.isin(variable, chosen)


def _improved(
    slopes: np.ndarray, scores: np.ndarray, gradients: np.ndarray, design: np.ndarray
) -> np.ndarray:
    """Towards each row's least mean of u^2 exp(-2 s) + g^2 exp(2 s), where s = slopes design."""
    for _ in range(_NEWTON_STEPS):
        factors = np.exp(2 * slopes @ design)
        wide, steep = scores**2 / factors, gradients**2 * factors
        step = (wide - steep) @ design.T / (2 * (wide + steep) @ design.T**2 + 1e-100)
        # The curvature is taken as diagonal, so the steps are kept short.
        slopes = slopes + 0.6 * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return slopes


def fit_non_centred(
    points: np.ndarray, gradients: np.ndarray, names: list[str]
) -> Normal | NonCentred:
    """From (size, draw, chain) arrays, and the name of each coordinate's variable."""
    is_few = _few(names)
    few, others = np.flatnonzero(is_few), np.flatnonzero(~is_few)
    if not len(few):
        return fit_normal(points, gradients)
    shape = len(others), *points.shape[1:]
    h, x, g = (a.reshape(len(a), -1) for a in (points[few], points[others], gradients[others]))
    mean, covariance = h.mean(axis=1, keepdims=True), np.atleast_2d(np.cov(h))
    root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-200))
    v = np.linalg.solve(root, h - mean)
    shifts = x @ v.T / v.shape[1]
    normal = fit_normal((x - shifts @ v).reshape(shape), g.reshape(shape))
    both = np.vstack([root, shifts])[np.argsort(np.r_[few, others])]
    first = NonCentred(few, others, mean, both, np.zeros((len(x), 1 + len(few))), normal, None)
    candidates = [first]
    if 2 * normal.shape[1] > len(others):
        candidates.append(replace(first, rotation=np.linalg.qr(normal.axes, "complete")[0]))
    some = slice(None, None, 1 + x.size // 500_000)
    fits = (_refined(each, x[:, some], g[:, some], v[:, some]) for each in candidates)
    return min(fits, key=lambda fit: fit[1])[0]


def _refined(
    fit: NonCentred, x: np.ndarray, g: np.ndarray, v: np.ndarray
) -> tuple[NonCentred, float]:
    """With A, b and B fitted to the others' draws and gradients; and its Fisher divergence."""
    normal, shifts, slopes, rotation = fit.normal, fit.shifts.copy(), fit.slopes, fit.rotation
    g, design = (
        _turned(rotation, normal.in_scores(g), back=True),
        np.vstack([np.ones(v.shape[1]), v]),
    )

    def scores() -> np.ndarray:
        return _turned(rotation, normal.scores(x - shifts[fit.others] @ v), back=True)

    for _ in range(_TURNS):
        # For a normal, u + Var(u) g is the conditional mean itself. Narrow draws weigh most.
        centres = scores() + np.exp(2 * slopes @ design) * g
        weights = np.exp(-(slopes @ design).mean(axis=0))
        change = np.linalg.lstsq((weights * design).T, (weights * centres).T)[0].T
        change = normal.points(_turned(rotation, change)) - normal.mean
        normal = replace(normal, mean=normal.mean + change[:, :1])
        shifts[fit.others] += change[:, 1:]
        slopes = _improved(slopes, scores(), g, design)
    factors = np.exp(slopes @ design)
    divergence = float(np.mean(np.square(scores() / factors + g * factors)))
    return replace(fit, shifts=shifts, slopes=slopes, normal=normal), divergence
