"""The flags of `mpcd fit`."""


def fit() -> None:
    """Derive pump states from records."""
    raise NotImplementedError
