"""Backtraces without the generic arguments, which fill several lines for each frame."""

import re
from collections.abc import Iterator

import gdb
from gdb.FrameDecorator import FrameDecorator


def short_name(name: str) -> str:
    """A function's or a type's name, without what is in angle brackets."""
    name = name.replace("->", "")
    while (shorter := re.sub(r"<[^<>]*>", "", name)) != name:
        name = shorter
    return name


class ShortFrame(FrameDecorator):
    """A frame under its short name."""

    def function(self) -> str | None:
        return short_name(self.inferior_frame().name() or "??")


class ShortNames:
    """The filter. `backtrace -no-filters` passes it by."""

    name, priority, enabled = "kmem-short-names", 100, True

    def filter(self, iterator: Iterator[FrameDecorator]) -> Iterator[FrameDecorator]:
        """What gdb calls."""
        return map(ShortFrame, iterator)


def register() -> None:
    """Adds the filter to gdb."""
    gdb.frame_filters[ShortNames.name] = ShortNames()  # type: ignore[assignment]  # No frame here is DAP's.
