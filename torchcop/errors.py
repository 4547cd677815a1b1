"""The one exception that torchcop raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""
