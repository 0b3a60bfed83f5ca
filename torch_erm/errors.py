"""Our own errors and warnings. Bad arguments raise the built-in ValueError and TypeError."""


class ConvergenceWarning(UserWarning):
    """A solve stopped before it had proved the accuracy that was asked for."""


class DivergenceError(FloatingPointError):
    """The iterates stopped being finite."""


class FormatError(ValueError):
    """A file is not what it should be. The message gives the file, the place and the cause."""
