"""Wording that messages share."""


def counted(count: float, noun: str) -> str:
    """Such as `1 hour` or `8,760 hours`."""
    ending = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{int(count):,} {noun}{ending}"
