"""A kernel from the user's own log density or distribution."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_mixml._sasa.kernels import Kernel

_FORMS = (
    "Pass a log density f(y, u), a function u -> distribution, or a PyMC distribution class. "
    "With scale=..., each takes the scale as a further argument."
)


def custom_kernel(given: Any, y: np.ndarray, example: list[float]) -> Kernel:
    """``example`` is a valid location, and a valid scale if the kernel takes one."""
    if not callable(given):
        raise TypeError(f"kernel must be a name or a callable; got {given!r}. {_FORMS}")
    name = getattr(given, "__name__", type(given).__name__).strip("<>")
    n_parameters = len(example)
    parameters = [np.full((1, 1), value) for value in example]
    counts = bool((y == np.round(y)).all())
    builder = getattr(given, "dist", given)
    if builder is given and not _is_distribution(given) and _is_log_density(given, n_parameters):
        with np.errstate(all="ignore"):
            symbolic = _is_symbolic(given(y[:2], *parameters))
        function = _compile(given, n_parameters) if symbolic else given
    else:
        function, counts = _from_distribution(builder, parameters)

    def log_density(values: np.ndarray, _trials: Any, *point: np.ndarray) -> np.ndarray:
        result = np.asarray(function(values, *point[:n_parameters]), dtype=float)
        if result.shape != (len(point[0]), len(values)):
            raise ValueError(
                f"The kernel returned shape {result.shape} for y of shape {values.shape} and u of "
                f"shape {point[0].shape}. It must broadcast them, and not sum."
            )
        return result

    return Kernel(f"custom:{name}", log_density, n_parameters == 2, counts=counts, centred=False)


def _is_log_density(function: Callable[..., Any], n_parameters: int) -> bool:
    """Whether the function takes y before the parameters."""
    signature = inspect.signature(function)
    for takes_y in (True, False):
        try:
            bound = signature.bind(*range(n_parameters + takes_y))
        except TypeError:
            continue
        last = signature.parameters[list(bound.arguments)[-1]]
        # An optional argument may be a constant: `lambda u, sd=1: pm.Normal.dist(u, sd)`.
        if takes_y and last.default is not last.empty:
            return not _returns_distribution(function, n_parameters)
        return takes_y
    raise TypeError(f"A kernel with arguments {signature} does not fit. {_FORMS}")


def _returns_distribution(function: Callable[..., Any], n_parameters: int) -> bool:
    try:
        with np.errstate(all="ignore"):
            return _is_distribution(function(*np.ones((n_parameters, 1, 1))))
    except TypeError:
        return False


def _is_symbolic(value: Any) -> bool:
    return hasattr(value, "owner")


def _is_distribution(value: Any) -> bool:
    if _is_symbolic(value):
        return hasattr(getattr(value.owner, "op", None), "ndim_supp")
    return hasattr(value, "logpdf") or hasattr(value, "logpmf")


def _from_distribution(builder: Any, parameters: list[np.ndarray]) -> tuple[Any, bool]:
    """The log density, and whether the distribution is discrete."""
    try:
        distribution = builder(*parameters)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The kernel could not be built from u alone: {error} {_FORMS}") from error
    if _is_symbolic(distribution):
        import pymc as pm

        function = _compile(lambda y, *point: pm.logp(builder(*point), y), len(parameters))
        return function, "int" in distribution.dtype
    if not _is_distribution(distribution):
        raise TypeError(f"The kernel returned no distribution. {_FORMS}")
    discrete = hasattr(getattr(distribution, "dist", None), "logpmf")
    method = "logpmf" if discrete else "logpdf"
    return lambda y, *point: getattr(builder(*point), method)(y), discrete


def _compile(log_density: Callable[..., Any], n_parameters: int) -> Callable[..., np.ndarray]:
    import pytensor
    import pytensor.tensor as pt
    from pymc.logprob.utils import ParameterValueError

    inputs = [pt.dvector("y"), *(pt.dcol() for _ in range(n_parameters))]
    # Run by NumPy, since a C compiler would take longer than the whole fit. Not by pm.compile, with
    # which one invalid grid point turns every density to zero.
    compiled = pytensor.function(
        inputs, log_density(*inputs), mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def checked(*arguments: np.ndarray) -> np.ndarray:
        try:
            return compiled(*arguments)
        except ParameterValueError as error:
            raise ValueError(
                f"The kernel needs {str(error).splitlines()[0]}, which fails at some point of "
                "grid or scale. Keep them inside the parameters' range."
            ) from None

    return checked
