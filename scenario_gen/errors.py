"""The one exception for input that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. Each of `problems` names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or else the first few that there are."""
    names = {str(each).casefold(): str(each) for each in known}
    close = get_close_matches(name.casefold(), names, n=1)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    if not names:
        return "There are none to choose from."
    shown = ", ".join(list(names.values())[:12])
    return f"Choose from: {shown}{', ...' if len(names) > 12 else ''}."
