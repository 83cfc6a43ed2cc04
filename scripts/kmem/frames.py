"""Backtraces without the generic arguments, which fill several lines, and without the masking of interrupts."""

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


class NoMasking:
    """Leaves out the frames that only mask interrupts around a closure. The others keep their numbers."""

    name, priority, enabled = "kmem-no-masking", 101, True

    def filter(self, iterator: Iterator[FrameDecorator]) -> Iterator[FrameDecorator]:
        """What gdb calls."""
        return (frame for frame in iterator if not self._only_masks(frame.inferior_frame()))

    @staticmethod
    def _only_masks(frame: gdb.Frame) -> bool:
        return frame.level() > 0 and "masked" in short_name(frame.name() or "").split("::")


def register() -> None:
    """Adds the filters to gdb."""
    for kind in (ShortNames, NoMasking):
        gdb.frame_filters[kind.name] = kind()  # type: ignore[assignment]  # No frame here is DAP's.
