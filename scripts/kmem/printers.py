"""Short forms for the values that `print` meets most. `print -raw-values` passes them by."""

from collections.abc import Callable, Iterator

import gdb

from . import paths
from .commands import wrap
from .frames import short_name
from .memory import number, text

Children = Iterator[tuple[str, gdb.Value | str]]

#: The fields of a page's descriptor that hold addresses, or bits.
IN_HEX = ("s_mem", "charges", "freelist", "state", "word", "tag")


class Text:
    """Prints a string as it is, or another value in this one's place."""

    def __init__(self, shown: str | gdb.Value) -> None:
        self.shown = shown

    def to_string(self) -> str | gdb.Value:
        """What gdb calls."""
        return self.shown


class Fields(Text):
    """Prints a title, and then names and values in braces."""

    def __init__(self, title: str, fields: Children) -> None:
        super().__init__(title)
        self.fields = list(fields)

    def children(self) -> Children:
        """What gdb calls."""
        return iter(self.fields)


def _contents(wrapper: gdb.Value) -> Text:
    """An atomic or a cell, as what it holds."""
    held = next(wrapper[field] for field in wrapper.type.fields() if field.type and field.type.sizeof)
    return _pointer(held) if held.type.code == gdb.TYPE_CODE_PTR else Text(held)


def _pointer(pointer: gdb.Value) -> Text:
    return Text(f"{number(pointer):#x}")


def _lock(lock: gdb.Value) -> Text:
    return Fields("locked" if number(lock["lock"]) else "unlocked", iter([("data", lock["data"])]))


def _list(slabs: gdb.Value) -> Text:
    return Text(f"list of {number(slabs['len'])}" + f" from {number(slabs['head']):#x}" * bool(number(slabs["len"])))


def _cache(value: gdb.Value) -> Text:
    cache = wrap(value)
    sizes = f"object_size={number(value['owner']['object_size'])} size={cache.size} obj_offset={cache.obj_offset}"
    row = cache.row()
    counts = f"active_objs={row.active_objs} num_objs={row.num_objs} num_slabs={row.num_slabs}"
    fields = ", ".join(field.name or "" for field in value.type.fields())
    title = f'kmem_cache "{", ".join(cache.names)}" at {cache.address:#x}'
    return Text("\n  ".join((title, sizes, counts, *cache.details(), f"fields: {fields}")))


def _slab(page: gdb.Value) -> Text:
    def fields() -> Children:
        yield "slab_cache", f"{number(page['slab_cache']):#x}"
        for name in (field.name or "" for field in page.type.fields() if field.name not in ("slab_cache", "links")):
            yield name, f"{number(page[name]):#x}" if name in IN_HEX else page[name]
        yield from ((end, f"{number(page['links'][end]):#x}") for end in ("prev", "next"))

    return Fields(short_name(page.type.name or "").rsplit("::", 1)[-1], fields())


def _frame(page: gdb.Value) -> Text:
    """Buddy's descriptor. buddy/src/page.rs has the bits of its state."""
    frame, zone = number(page["frame_high"]) << 32 | number(page["frame_low"]), number(page["zone"])
    kind, order = divmod(number(page["state"]), 16)
    state = f"{('per-cpu', 'free', 'allocated')[kind]} order={order}" if kind < 3 else "run"
    if kind == 0:
        state = {0xD: "inside", 0xE: "reserved", 0xF: "inside"}.get(order, state)
    return Text(f"frame={frame:#x} node={zone // 2} zone={('DMA', 'Normal')[zone % 2]} state={state}")


PRINTERS: dict[str, Callable[[gdb.Value], Text]] = {
    "core::cell::Cell": _contents,
    "core::cell::UnsafeCell": _contents,
    "spin::mutex::spin::SpinMutex": _lock,
    paths.NAME: lambda name: Text(f'"{text(name)}"'),
    paths.CACHE: _cache,
    paths.BUDDY_PAGE: _frame,
}
PRINTERS |= dict.fromkeys(paths.WRAPPERS, _contents) | {paths.LIST: _list}


def _printer(value: gdb.Value) -> Text | None:
    kind = value.type.strip_typedefs()
    if kind.code != gdb.TYPE_CODE_STRUCT or not kind.sizeof:
        return None
    name = (kind.name or "").split("<")[0]
    is_page = name.startswith("flagstone_slab::") and any(field.name == "slab_cache" for field in kind.fields())
    show = _contents if name.startswith("core::sync::atomic::") else _slab if is_page else PRINTERS.get(name)
    # gdb 13 crashes on some of these.
    if (kind.name or "").startswith("core::option::Option<&flagstone_") and kind.sizeof == 8:
        show = _pointer
    try:
        with gdb.with_parameter("language", "rust"):
            return show(value) if show else None
    except (gdb.error, gdb.GdbError):  # It is not in memory, or is only half made.
        return None


def register() -> None:
    """Adds the printers to gdb."""
    gdb.pretty_printers.append(_printer)  # type: ignore[arg-type]  # gdb prints a value in place of a string.
