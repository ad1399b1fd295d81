"""The ways in which a job fails."""


class InputError(ValueError):
    """The input cannot be run as it stands. The message names the cause and the remedy."""


class CalculationError(RuntimeError):
    """A calculation on valid input could not be finished."""


class ExtrapolationError(RuntimeError):
    """The atoms went where the forces do not hold. A second try would do the same."""
