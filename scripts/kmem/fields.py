"""What a field of one of Linux's structures can hold, and how a structure is printed.

A structure is a dict, in Linux's order. Wherever our own memory has a field's value, the field is that memory, so that
gdb can watch it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import gdb

from .memory import address_of, at, number, read

WIDTH = 100


@dataclass
class Absent:
    """A field of Linux's that has no value here."""

    why: str = "not kept"


@dataclass
class Shown:
    """A value that is printed in other words than its own."""

    value: gdb.Value
    words: str


@dataclass
class Entries:
    """The pointers of a `SlotStack`. Only the first `avail` of them mean anything."""

    start: int
    avail: int
    limit: int

    @classmethod
    def of(cls, stack: gdb.Value) -> "Entries":
        """Those of a stack."""
        return cls(*(number(stack[name]) for name in ("entries", "avail", "limit")))


#: A `gdb.Value` is an integer, a pointer, or one of our structures that has a counterpart in Linux.
Field = gdb.Value | int | str | Absent | Shown | Entries | list["Field"] | dict[str, "Field"]
Fields = dict[str, Field]


def word(value: gdb.Value) -> gdb.Value:
    """An integer or a flag, out of its wrappers."""
    return at(address_of(value), {1: "u8", 2: "u16", 4: "u32", 8: "usize"}[value.type.sizeof])


def words(structure: gdb.Value, *names: str) -> Fields:
    """Integer fields that have Linux's names already."""
    return {name: word(structure[name]) for name in names}


def raw_pointer() -> gdb.Type:
    """The type of a pointer to an object."""
    return gdb.lookup_type("u8").pointer()


def pointer(link: gdb.Value, to: gdb.Type | None = None) -> gdb.Value:
    """An address or a link, out of its wrappers."""
    return at(address_of(link), to.pointer() if to else raw_pointer())


def computed_pointer(address: int, to: gdb.Type | None = None) -> gdb.Value:
    """A pointer that is nowhere in memory as such."""
    return gdb.Value(address).cast(to.pointer() if to else raw_pointer())


def lock(wrapper: gdb.Value) -> Shown:
    """The byte that a `Lock` spins on."""
    byte = word(wrapper["__0"]["lock"])
    return Shown(byte, "locked" if int(byte) else "unlocked")


def _entries(entries: Entries) -> str:
    """The oldest and the newest, since an array has up to hundreds."""
    shown = [f"[{index}] = {read(entries.start + 8 * index):#x}" for index in sorted({0, entries.avail - 1})]
    return "{" + (", ..., " if entries.avail > 2 else ", ").join(shown) + "}"


def _braces(parts: list[str], indent: int) -> str:
    """Parts on one line if they fit. Otherwise short ones share lines, and each that has braces gets its own."""
    line = "{" + ", ".join(parts) + "}"
    if "\n" not in line and indent + len(line) <= WIDTH:
        return line
    lines: list[str] = []
    for part in parts:
        if lines and "{" not in part + lines[-1] and indent + len(lines[-1]) + len(part) + 5 <= WIDTH:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return "{\n" + ",\n".join(" " * (indent + 2) + line for line in lines) + "\n" + " " * indent + "}"


def render(field: Field, expand: Callable[[gdb.Value], Field], indent: int = 0) -> str:
    """A field in C's style. `expand` gives what one of our structures or pointers is to be printed as."""
    match expand(field) if isinstance(field, gdb.Value) else field:
        case dict(fields):
            return _braces([f"{name} = {render(held, expand, indent + 2)}" for name, held in fields.items()], indent)
        case list(held):
            return _braces([f"[{index}] = {render(one, expand, indent + 2)}" for index, one in enumerate(held)], indent)
        case Entries() as entries:
            return _entries(entries) if entries.avail else "{}"
        case Absent(why):
            return f"<{why}>"
        case Shown(_, text):
            return text
        case str(text):
            return f'"{text}"'
        case other:
            return str(int(other))
