"""What the pickles of all public classes share: a public name and a format number.

The state of a pickle is a dict of public objects, arrays and plain values. docs/storage.md lists
the formats, and says how to add one.
"""

from typing import Any

from ._old_formats import to_format_3

# This version of the library writes this format.
FORMAT = 3
# This entry of a state holds the number of its format.
FORMAT_KEY = "lstr_xp_format"


def publish(namespace: dict[str, Any]) -> None:
    """Set `__module__` of each object in a public module's `__all__`, which pickles then use."""
    for name in namespace["__all__"]:
        if hasattr(namespace[name], "__qualname__"):  # Only classes and functions have one.
            namespace[name].__module__ = namespace["__name__"]


def numbered(state: dict[str, Any]) -> dict[str, Any]:
    """The state with the number of the present format."""
    return {FORMAT_KEY: FORMAT, **state}


def opened(class_name: str, state: dict[str, Any]) -> dict[str, Any]:
    """A stored state of any known format as one of the present format, without the number."""
    if FORMAT_KEY not in state:  # Formats 1 and 2 have no number, and are converted to format 3.
        state = to_format_3(class_name, state) | {FORMAT_KEY: 3}
    state = dict(state)
    number = state.pop(FORMAT_KEY)
    if number != FORMAT:
        raise ValueError(
            f"this {class_name} was stored in format {number!r}, but this version of lstr-xp "
            f"opens formats 1 to {FORMAT}; upgrade lstr-xp"
        )
    return state


def number_pickles(cls: type[Any]) -> None:
    """Add the format number to the pickles of a class whose attributes are all public.

    The state of a subclass is left to that subclass, which may have slots or other bases.
    """

    def get_state(self: Any) -> Any:
        state = super(cls, self).__getstate__()
        return numbered(state) if type(self) is cls else state

    def set_state(self: Any, state: Any) -> None:
        if type(self) is cls:
            state = opened(cls.__name__, state)
        inherited = getattr(super(cls, self), "__setstate__", None)
        if inherited:
            inherited(state)
            return
        # The rest is pickle's default behaviour. The state of an object with slots is a pair.
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(attributes or {})
        for name, value in slots.items():
            object.__setattr__(self, name, value)

    cls.__getstate__ = get_state  # type: ignore[assignment]
    cls.__setstate__ = set_state
