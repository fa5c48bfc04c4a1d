"""Names of the library's own values, which no user's name can equal.

A run keeps a few values of its own beside the user's parameters: the time, say, or the parts of a
formula that read no count. Their names begin with the NUL character, which a model refuses in the
names that it is given.
"""

MARK = "\0"


def internal(name: str) -> str:
    """The key under which the library keeps one of its own values."""
    return MARK + name


def is_usable(name: object) -> bool:
    """Whether a user may give this name to a compartment, an event or a parameter."""
    return isinstance(name, str) and name != "" and MARK not in name
