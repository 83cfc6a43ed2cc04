"""Short forms for the values that `print` meets most. `print -raw-values` passes them by."""

from collections.abc import Callable, Iterator

import gdb

from . import buddy, linux, paths
from .commands import STATES
from .memory import kind_of, number, text


class Text:
    """Prints a string as it is, or another value in this one's place."""

    def __init__(self, shown: str | gdb.Value) -> None:
        self.shown = shown

    def to_string(self) -> str | gdb.Value:
        """What gdb calls."""
        return self.shown


class Locked(Text):
    """Prints whether a lock is held, and then what it guards."""

    def __init__(self, lock: gdb.Value) -> None:
        super().__init__("locked" if number(lock["lock"]) else "unlocked")
        self.data = lock["data"]

    def children(self) -> Iterator[tuple[str, gdb.Value]]:
        """What gdb calls."""
        yield "data", self.data


def _contents(wrapper: gdb.Value) -> Text:
    """An atomic, a cell or another wrapper, as what it holds."""
    held = next(wrapper[field] for field in wrapper.type.fields() if field.type and field.type.sizeof)
    return _address(held) if held.type.code == gdb.TYPE_CODE_PTR else Text(held)


def _address(pointer: gdb.Value) -> Text:
    return Text(f"{int(pointer) & (2**64 - 1):#x}")


def _as_linux(value: gdb.Value) -> Text:
    return Text(linux.describe(value))


def _as_rust(value: gdb.Value) -> Text:
    return Text(value.format_string(raw=True))


def _variant(enum: gdb.Value) -> Text:
    """An enum with data. gdb gives it as a discriminant, and a field for the one variant that it is."""
    variant = enum.type.fields()[-1]
    held = ", ".join(str(enum[variant][field]) for field in enum[variant].type.fields())
    return Text(f"{variant.name}({held})" if held else str(variant.name))


def _frame(page: gdb.Value) -> Text:
    """Buddy's descriptor. buddy/src/page.rs has the bits of its state."""
    zone, (kind, order) = number(page["zone"]), divmod(number(page["state"]) % 64, 16)
    state = f"{('per-cpu', 'free', 'allocated')[kind]} order={order}" if kind < 3 else "run"
    if kind == 0:
        state = {0xD: "inside", 0xE: "reserved", 0xF: "inside"}.get(order, state)
    return Text(f"frame={buddy.frame_of(page):#x} node={zone // 2} zone={('DMA', 'Normal')[zone % 2]} state={state}")


PRINTERS: dict[str, Callable[[gdb.Value], Text]] = {
    "&str": _as_rust,
    "spin::mutex::spin::SpinMutex": Locked,
    paths.NAME: lambda name: Text(f'"{text(name)}"'),
    paths.STATE: lambda state: Text(STATES[int(state)]),
    paths.BUDDY_PAGE: _frame,
    paths.BUDDY_LIST: lambda blocks: Text(f"ring of {buddy.ring(blocks)[0]}"),
    **dict.fromkeys(paths.WRAPPERS, _contents),
    **dict.fromkeys((paths.LIST, *linux.STRUCTURES), _as_linux),
}


def _choose(value: gdb.Value) -> Callable[[gdb.Value], Text] | None:
    kind, name = value.type.strip_typedefs(), kind_of(value)
    # C would take a byte for a character, and a pointer to one for a string.
    if name == "u8":
        return lambda byte: Text(str(int(byte)))
    if kind.code == gdb.TYPE_CODE_PTR:
        target = (kind.target().name or "").split("<")[0]
        return _address if target == "u8" else _as_linux if target == paths.CACHE else None
    if not kind.sizeof:
        return None
    # gdb 13 crashes on some of these.
    if (kind.name or "").startswith("core::option::Option<&flagstone_") and kind.sizeof == 8:
        return lambda link: Text(f"{number(link):#x}")
    if name in PRINTERS or kind.code != gdb.TYPE_CODE_STRUCT:
        return PRINTERS.get(name)
    fields = kind.fields()
    if fields and fields[0].artificial:
        return _variant
    is_newtype = [field.name for field in fields if field.type and field.type.sizeof] == ["__0"]
    return _contents if is_newtype or name.startswith("core::sync::atomic::") else None


def _printer(value: gdb.Value) -> Text | None:
    if (show := _choose(value)) is None:
        return None
    try:
        with gdb.with_parameter("language", "rust"):
            return show(value)
    except (gdb.error, gdb.GdbError):  # It is not in memory, or is only half made.
        return None


def register() -> None:
    """Adds the printers to gdb."""
    gdb.pretty_printers.append(_printer)  # type: ignore[arg-type]  # gdb prints a value in place of a string.
