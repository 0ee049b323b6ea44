"""Small helpers for messages."""


def counted(number: int, noun: str) -> str:
    """Such as "1 meter" or "1,200 meters"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
