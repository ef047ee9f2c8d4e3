"""What the package raises and warns."""

import inspect
import warnings

_BETWEEN = {"dassim_jax", "equinox", "jax", "contextlib"}


class InputError(ValueError):
    """The input cannot be analyzed as given. The message names the cause and a remedy."""


class AnalysisError(RuntimeError):
    """The input looked sound, but the minimization failed."""


class ConvergenceWarning(UserWarning):
    """The analysis stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's program that led here, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
