"""The flags of `mpcd forecast`."""


def forecast() -> None:
    """Forecast each series of a table."""
    raise NotImplementedError
