"""What the package raises and warns."""


class InputError(ValueError):
    """The input cannot be analyzed as given. The message names the cause and a remedy."""


class AnalysisError(RuntimeError):
    """The input looked sound, but the minimization failed."""


class ConvergenceWarning(UserWarning):
    """The analysis stopped before it reached its tolerance."""
