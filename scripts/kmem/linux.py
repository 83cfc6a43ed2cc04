"""Our structures as Linux's, and `$kmem`, which reaches them by their names in C."""

import re
from collections.abc import Callable

import gdb

from . import linked, paths, sheaves, slab, slob, slub
from .caches import chosen, descriptor_type, heap, listed, names_of, pages
from .commands import wrap
from .fields import Absent, Entries, Field, Fields, Shown, pointer, raw_pointer, render
from .memory import address_of, at, inner, items, kind_of, number

#: For each of our types that has a counterpart in Linux, what gives that one's fields.
STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {
    paths.CACHE: lambda cache: wrap(cache).fields(),
    paths.TYPED_CACHE: lambda cache: wrap(cache["any"]).fields(),
    paths.LINKED_NODE: lambda node: _owner(node).node_fields(node),
    paths.LINKS: lambda links: {end: pointer(links[end], links.type.template_argument(0)) for end in ("next", "prev")},
    **slab.STRUCTURES,
    **linked.STRUCTURES,
    **slub.STRUCTURES,
    **sheaves.STRUCTURES,
    **slob.STRUCTURES,
}

#: A step of an expression: `.field`, `->field` or `[index]`.
STEP = re.compile(r"\s*(?:(?:\.|->)\s*(\w+)|\[\s*(\d+)\s*\])")

#: A list is printed with so many of its members at most, unless they are caches.
MEMBERS_SHOWN = 3


def _owner(node: gdb.Value) -> linked.Linked:
    for cache in map(wrap, listed(heap())):
        if isinstance(cache, linked.Linked) and address_of(node) in map(address_of, cache.nodes):
            return cache
    raise gdb.GdbError("no cache of the kernel's heap has this node")


def _list(members: gdb.Value) -> str:
    found = pages(members)
    if found and members.type.template_argument(0) == descriptor_type():
        return "list of " + ", ".join(f'"{names[0]}"' for names in map(names_of, found) if names)
    shown = [f"{address_of(member):#x}" for member in found[:MEMBERS_SHOWN]] + ["..."] * (len(found) > MEMBERS_SHOWN)
    return f"list of {len(found)}: {', '.join(shown)}" if found else "empty"


def _expand(value: gdb.Value) -> Field:
    """What is printed in a value's place."""
    if value.type.code == gdb.TYPE_CODE_PTR:
        address = int(value) & (2**64 - 1)
        is_cache = address and kind_of(value.dereference()) == paths.CACHE
        return Shown(value, f"{address:#x}" + (f" <{', '.join(names_of(value.dereference()))}>" if is_cache else ""))
    if kind_of(value) == paths.LIST:
        return Shown(value, _list(value))
    return STRUCTURES[kind_of(value)](value) if kind_of(value) in STRUCTURES else value


def describe(value: gdb.Value) -> str:
    """One of our structures, a list or a pointer, in Linux's terms."""
    return render(value, _expand)


def _kmalloc_caches() -> Field:
    classes = items(heap()["kmalloc_caches"]["by_class"][0])
    return [pointer(link, descriptor_type()) for link in classes]


def _globals() -> dict[str, Callable[[], Field]]:
    """What gives each of Linux's globals."""
    return {
        "slab_state": lambda: at(address_of(heap()["slab_state"]), paths.STATE),
        "slab_caches": lambda: inner(heap()["slab_caches"])["caches"],
        "kmalloc_caches": _kmalloc_caches,
        **(slob.GLOBALS if chosen() == "Slob" else {}),
    }


def _start(expression: str) -> tuple[str, Field]:
    """The cache or the global that an expression starts with. A cache's name may have a dot in it."""
    first = re.split(r"[.\[\s]|->", expression)[0]
    if first in (known := _globals()):
        return first, known[first]()
    named = {name: cache for cache in listed(heap()) for name in names_of(cache)}
    fitting = [name for name in named if re.match(rf"{re.escape(name)}\s*($|\.|\[|->)", expression)]
    if not fitting:
        raise gdb.GdbError(f"there is no cache or global called '{first}'; there are {', '.join([*known, *named])}")
    return max(fitting, key=len), named[max(fitting, key=len)]


def _inside(field: Field, path: str) -> Field:
    """What a step can go into: the structure or the list that a value is, or points to."""
    if not isinstance(field, gdb.Value):
        return field
    if field.type.code == gdb.TYPE_CODE_PTR and field.type != raw_pointer():
        if not int(field):
            raise gdb.GdbError(f"{path} is NULL")
        field = field.dereference()
    if kind_of(field) == paths.LIST:
        return [*pages(field)]
    return STRUCTURES[kind_of(field)](field) if kind_of(field) in STRUCTURES else field


def _member(outer: Field, path: str, name: str) -> Field:
    if isinstance(outer, list):
        raise gdb.GdbError(f"{path} needs an index, as in {path}[0].{name}")
    if not isinstance(outer, dict):
        raise gdb.GdbError(f"{path} has no fields")
    if name not in outer:
        raise gdb.GdbError(f"{path} has no field '{name}'; it has {', '.join(outer)}")
    return outer[name]


def _element(outer: Field, path: str, index: int) -> Field:
    if not isinstance(outer, list | Entries):
        raise gdb.GdbError(f"{path} is not an array or a list")
    length = len(outer) if isinstance(outer, list) else outer.limit
    if index >= length:
        raise gdb.GdbError(f"{path} has {length} elements, and so no [{index}]")
    return outer[index] if isinstance(outer, list) else at(outer.start + 8 * index, raw_pointer())


def _value(field: Field) -> gdb.Value:
    """A field as gdb's expressions can use it. An array of structures becomes one of pointers to them."""
    match field:
        case Shown(value, _):
            return value
        case Entries(start, avail, _):
            return at(start, raw_pointer().array(0, avail - 1))
        case list([gdb.Value() as first, *_]) if all(isinstance(one, gdb.Value) for one in field):
            are_pointers = first.type.code == gdb.TYPE_CODE_PTR
            addresses = [number(one) if are_pointers else address_of(one) for one in map(_value, field)]
            kind = first.type if are_pointers else first.type.pointer()
            return gdb.Value(b"".join(one.to_bytes(8, "little") for one in addresses), kind.array(len(field) - 1))
        case gdb.Value():
            return field
        case int() | str():
            return gdb.Value(field)
        case _:
            return gdb.Value(render(field, _expand))


def evaluate(expression: str) -> gdb.Value:
    """The value of an expression such as `inode.cpu_cache[0].avail`."""
    path, field = _start(expression)
    while len(path) < len(expression):
        if not (step := STEP.match(expression, len(path))):
            raise gdb.GdbError(f"expected .field or [number] after {path}")
        name, index = step.groups()
        outer = _inside(field, path)
        field = _member(outer, path, name) if name else _element(outer, path, int(index))
        path += step[0]
        if isinstance(field, Absent):
            raise gdb.GdbError(f"{path} has no value here: {field.why}")
    return _value(field)


class Kmem(gdb.Function):
    """A cache, one of its fields or a global, by Linux's names: $kmem("inode.cpu_cache[0].avail").

    An expression starts with a cache's name, slab_state, slab_caches or kmalloc_caches.
    """

    def __init__(self) -> None:
        super().__init__("kmem")

    def invoke(self, *args: gdb.Value) -> gdb.Value:
        if len(args) != 1 or args[0].type.code != gdb.TYPE_CODE_ARRAY:
            raise gdb.GdbError('the form is: $kmem("inode.cpu_cache[0].avail")')
        expression = args[0].string().strip()
        try:
            with gdb.with_parameter("language", "rust"):
                return evaluate(expression)
        except gdb.MemoryError as error:
            raise gdb.GdbError(f"{error}; is the MMU on yet on this core?") from error
