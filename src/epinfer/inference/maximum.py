"""Maximum likelihood, with standard errors from the curvature there."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats

STEP = 1e-3  # of finite differences, on the scale without limits
FLAT = 1e-3  # a curvature below this, on that scale, means that the data do not fix a direction


@dataclass(frozen=True)
class Maximum:
    log_likelihood: float
    values: dict[str, float]
    errors: dict[str, float]  # by the delta method
    intervals: dict[str, tuple[float, float]]  # 95%, by Wald's method on the scale without limits
    unfixed: list[str]  # quantities that move along a direction in which the likelihood is flat or still rising
    converged: bool


def maximise(
    log_likelihood: Callable[[Floats], float],
    quantities: Callable[[Floats], Mapping[str, float]],
    starts: Iterable[Floats],
) -> Maximum:
    """Both functions take a point on the scale without limits."""
    from scipy.optimize import minimize

    def loss(point: Floats) -> float:
        value = -log_likelihood(point)
        return value if np.isfinite(value) else 1e300

    def climb(start: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for method in ("BFGS", "Nelder-Mead", "BFGS"):  # the simplex copes with edges of the support
                options = {"jac": "3-point"} if method == "BFGS" else {}
                start = min(start, minimize(loss, start, method=method, **options).x, key=loss)
        return start

    best = min(map(climb, starts), key=loss)
    steps = STEP * np.eye(len(best))

    def slope(function: Callable[[Floats], object], point: Floats) -> Floats:
        return np.array([np.subtract(function(point + step), function(point - step)) / (2 * STEP) for step in steps])  # type: ignore[call-overload]

    with np.errstate(all="ignore"):
        hessian = np.clip(np.nan_to_num(slope(lambda point: slope(loss, point), best)), -1e100, 1e100)
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    fixed = (curvature > FLAT) & (curvature < 1e99)
    covariance = axes[:, fixed] / curvature[fixed] @ axes[:, fixed].T
    values = dict(quantities(best))
    slopes = dict(zip(values, slope(lambda point: list(quantities(point).values()), best).T, strict=True))
    unfixed = [
        name for name, along in slopes.items() if np.linalg.norm(along @ axes[:, ~fixed]) > 0.01 * np.linalg.norm(along)
    ]
    errors = {
        name: np.nan if name in unfixed else float(np.sqrt(along @ covariance @ along))
        for name, along in slopes.items()
    }

    def interval(name: str) -> tuple[float, float]:
        if not errors[name] > 0:
            return values[name] + errors[name], values[name] + errors[name]
        reach = 1.959964 * covariance @ slopes[name] / errors[name]
        return quantities(best - reach)[name], quantities(best + reach)[name]

    gradient = axes[:, fixed].T @ slope(loss, best)
    converged = bool(np.sum(gradient**2 / curvature[fixed]) < 1e-4)
    return Maximum(-loss(best), values, errors, {name: interval(name) for name in values}, unfixed, converged)
