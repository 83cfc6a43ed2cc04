"""Reading Rust values, whatever cells, atomics and locks they are wrapped in."""

from collections.abc import Iterator

import gdb

PAGE_SIZE = 4096
#: No list is followed further, so that a damaged one ends.
LONGEST = 1 << 23


def read(address: int, size: int = 8) -> int:
    """The little-endian number at an address."""
    return int.from_bytes(bytes(gdb.selected_inferior().read_memory(address, size)), "little")


def address_of(value: gdb.Value) -> int:
    """Where a value is."""
    if value.address is None:
        raise gdb.GdbError(f"{value.type} is not in memory")
    return int(value.address) & (2**64 - 1)


def number(value: gdb.Value) -> int:
    """An integer, flag, address or optional reference, in any wrapper of the same size."""
    return read(address_of(value), value.type.sizeof)


def at(address: int, kind: gdb.Type | str) -> gdb.Value:
    """The value of a type that is at an address."""
    found = gdb.lookup_type(kind) if isinstance(kind, str) else kind
    return gdb.Value(address).cast(found.pointer()).dereference()


def inner(value: gdb.Value) -> gdb.Value:
    """What a lock or a cell holds."""
    while any(wrapper in kind_of(value) for wrapper in ("::Lock", "Mutex", "Cell")):
        names = {field.name for field in value.type.fields()}
        value = value[next(name for name in ("data", "value", "__0") if name in names)]
    return value


def has(value: gdb.Value, name: str) -> bool:
    """Whether a structure has a field."""
    return any(field.name == name for field in value.type.fields())


def kind_of(value: gdb.Value) -> str:
    """The path of a value's type, without its generic arguments."""
    return (value.type.strip_typedefs().name or "").split("<")[0]


def items(array: gdb.Value) -> list[gdb.Value]:
    """The elements of an array."""
    return [array[index] for index in range(array.type.range()[1] + 1)]


def variant(value: gdb.Value) -> str:
    """The name of a plain enum's variant."""
    return str(value).rsplit("::", 1)[-1]


def text(name: gdb.Value) -> str:
    """A cache's name."""
    string = name["__0"]
    data = gdb.selected_inferior().read_memory(address_of(string["xs"]), number(string["len"]))
    return bytes(data).decode(errors="replace")


def links(member: gdb.Value) -> gdb.Value:
    """Where a member of a list has its neighbours. A cache has them in its `entry`."""
    return member["links"] if has(member, "links") else member["entry"]["links"]


def chain(first: int, kind: gdb.Type) -> Iterator[gdb.Value]:
    """The members of a list, from one on."""
    seen: set[int] = set()
    while first and first not in seen and len(seen) < LONGEST:
        seen.add(first)
        value = at(first, kind)
        yield value
        first = number(links(value)["next"])


def static(name: str) -> gdb.Value:
    """One of the kernel's statics."""
    symbol = gdb.lookup_global_symbol(name) or gdb.lookup_static_symbol(name)
    if symbol is None:
        raise gdb.GdbError(f"the kernel has no {name}; are its symbols loaded?")
    return symbol.value()
