"""Breakpoints that decide for themselves whether to stop."""

from collections.abc import Iterator

import gdb

from . import paths
from .caches import descriptor_type, heap, listed, names_of
from .commands import STATES
from .frames import short_name
from .memory import at, number


def _heaps_frames(frame: gdb.Frame | None) -> Iterator[tuple[gdb.Frame, tuple[str, str]]]:
    """A frame and the heap's frames above it, each with its file and function."""
    while frame is not None:
        source = frame.find_sal().symtab
        if source is None or not source.filename.startswith(("slab/src/", "/rustc/")):
            return
        yield frame, (source.filename, short_name(frame.name() or "").rsplit("::", 1)[-1])
        frame = frame.older()


class CacheBreakpoint(gdb.Breakpoint):
    """Stops once in each allocation from one cache, or in each free to it."""

    def __init__(self, name: str, verb: str) -> None:
        super().__init__(f"kmem_break_{verb}")
        self.name = name
        #: The functions inside which a call has had its stop, and the argument of each that holds the cache.
        self.inside = dict.fromkeys(paths.BREAKPOINTS[f"kmem_break_{verb}"], "self") | paths.SECOND_TRIES

    def stop(self) -> bool:
        frame = gdb.newest_frame()
        cache = number(frame.read_var("self"))
        with gdb.with_parameter("language", "rust"):
            descriptor = at(cache, descriptor_type())
            if self.name not in names_of(descriptor):
                return False
            is_quiet = number(descriptor["owner"]["hooks"]["on_free"]) == 0
        frames = list(_heaps_frames(frame))
        if is_quiet and [place for _, place in frames[:2]] == paths.SECOND_FREE:
            return False
        outer = (older.read_var(self.inside[place]) for older, place in frames[1:] if place in self.inside)
        return cache not in map(number, outer)


class CreationBreakpoint(gdb.Breakpoint):
    """Enables another once its cache is made. Until then, that would slow every allocation down for nothing."""

    def __init__(self, waiting: CacheBreakpoint) -> None:
        super().__init__("kmem_cache_create", internal=True)
        self.waiting = waiting
        waiting.enabled = False

    def stop(self) -> bool:
        name = gdb.newest_frame().read_var("spec")["name"]
        text = gdb.selected_inferior().read_memory(name["data_ptr"], int(name["length"]))
        if self.waiting.is_valid() and bytes(text) == self.waiting.name.encode():
            self.waiting.enabled = True
        return False


class StateBreakpoint(gdb.Breakpoint):
    """Stops just after the kernel's own heap has set its state. The spare heaps run the same code."""

    def __init__(self) -> None:
        file, text = paths.STATE_IS_SET
        lines = (paths.ROOT / file).read_text(encoding="utf-8").splitlines()
        super().__init__(f"{file}:{next(n for n, line in enumerate(lines, 1) if text in line)}")
        self.state = _state()

    def stop(self) -> bool:
        with gdb.with_parameter("language", "rust"):
            before, self.state = self.state, _state()
        if before != self.state:
            gdb.write(f"\nslab_state has gone from {before} to {self.state}\n")
        return before != self.state


def _state() -> str:
    try:
        return STATES[number(heap()["slab_state"])]
    except gdb.MemoryError:  # The MMU is still off.
        return STATES[0]


def watch(_: str) -> Iterator[str]:
    """Stop whenever slab_state changes."""
    yield f"slab_state is {StateBreakpoint().state} for now"


def break_(argument: str) -> Iterator[str]:
    """Stop in each allocation and free of one cache, which need not exist yet: kmem break NAME [alloc|free]."""
    name, *verbs = argument.split() or [""]
    if not name or verbs not in ([], ["alloc"], ["free"]):
        raise gdb.GdbError("the form is: kmem break NAME [alloc|free]")
    try:
        gdb.decode_line("kmem_break_alloc")
    except gdb.error as error:
        raise gdb.GdbError("kmem break needs the unoptimised kernel; leave GDB_BUILD out") from error
    # The heap makes its own caches without kmem_cache_create.
    exists = name.startswith(paths.OWN_CACHES) or (
        _state() != STATES[0] and any(name in names_of(c) for c in listed(heap()))
    )
    for verb in verbs or ("alloc", "free"):
        point = CacheBreakpoint(name, verb)
        if not exists:
            CreationBreakpoint(point)
    if not exists:
        yield f"There is no cache called '{name}' yet. The breakpoint waits until there is."
