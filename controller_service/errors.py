"""The exception for a user's mistake. Any other exception is a fault of ours."""


class InputError(ValueError):
    """Input that cannot be used. The message names the field, the cause and the mend; nothing was changed."""


class StepOrderError(InputError):
    """A step, or its cost, arrived for a time that the loop is not at."""
