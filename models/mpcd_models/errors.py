"""The errors that are the user's to mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Unusable input. The message is one line that names the cause and the mend."""


class TryAgain(InputError):
    """The same input may work later, as when a port is busy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else the choices."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower(), by_lower_case, n=1):
        return f'did you mean "{by_lower_case[near[0]]}"?'
    if not choices:
        return "none is defined"
    return "choose from " + ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")
