"""The exception for a user's mistake. Any other exception is a fault of ours."""


class InputError(ValueError):
    """Input that cannot be used. The message names the field, the cause and the mend; nothing was changed."""
