"""SLOB's caches."""

from collections.abc import Callable, Iterator

import gdb

from . import paths
from .caches import Cache, Row, is_sound, pages, slab_fields
from .fields import Field, Fields, computed_pointer, lock
from .memory import PAGE_SIZE, at, inner, items, number, read, static

#: A page's tag has the number of its list, and says whether the page has a ledger.
WHOLE, CHECKED = 4, 0x40
#: The bytes of one of Linux's units.
UNIT = 2
KMEM_CACHE = ("object_size", "size", "align", "flags", "useroffset", "usersize", "name", "refcount", "ctor", "list")


def _is_shared(page: gdb.Value) -> bool:
    return number(page["tag"]) % 8 != WHOLE


def _blocks(page: gdb.Value) -> tuple[list[range], bool]:
    """A shared page's free blocks, and whether their list ends as it should."""
    found: list[range] = []
    base, offset, end = number(page["s_mem"]), number(page["freelist"]), -1
    if number(page["tag"]) & CHECKED:
        offset = read(offset)
    while end < offset < PAGE_SIZE:
        block = at(base + offset, paths.FREE_BLOCK)
        end = offset + number(block["size"])
        found.append(range(base + offset, base + end))
        offset = number(block["next"])
    return found, offset == PAGE_SIZE >= end


def _slab(page: gdb.Value) -> Fields:
    free = _blocks(page)[0] if _is_shared(page) else []
    freelist = computed_pointer(free[0].start if free else 0)
    # Scraps are free too, but on no list. The upper half of `room` counts their bytes.
    units = (sum(map(len, free)) + (number(page["room"]) >> 16)) // UNIT if _is_shared(page) else 0
    return slab_fields(page) | {"freelist": freelist, "units": units}


def _pool() -> gdb.Value:
    """The kernel's pool of ordinary memory, in its lock."""
    return static(paths.HEAPS)["Slob"]["shared"][0]


STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {"flagstone_slab::backend::slob::blocks::SlobPage": _slab}

GLOBALS: dict[str, Callable[[], Field]] = {
    "free_slob_small": lambda: inner(_pool())["lists"][0],
    "free_slob_medium": lambda: inner(_pool())["lists"][1],
    "free_slob_large": lambda: inner(_pool())["lists"][2],
    "slob_lock": lambda: lock(_pool()),
}


class Slob(Cache):
    """A cache of SLOB's."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.geometry = self.backend["geometry"]
        pools = (inner(self.backend["own"]), inner(self.backend["shared"].dereference()))
        self.pools = [pool for pool in pools if number(pool["owner"]) == self.address]
        self.live = number(self.backend["live"])
        self.held = number(self.backend["whole_pages"]) + sum(number(pool["pages"]) for pool in self.pools)

    def any_list(self) -> gdb.Value:
        return inner(self.backend["own"])["lists"][0]

    def fields(self) -> Fields:
        return self.common(*KMEM_CACHE)

    def row(self) -> Row:
        if number(self.geometry["is_kmalloc"]):
            return Row(self.live, self.live, 0, pagesperslab=1, active_slabs=self.held, num_slabs=self.held)
        return Row(self.live, self.live, self.size)

    def details(self) -> Iterator[str]:
        yield f"active_objs={self.live} pages={self.held}"

    def slots(self, page: gdb.Value) -> int:
        return 0 if _is_shared(page) else 1

    def slot_around(self, page: gdb.Value, address: int) -> int | None:
        return None if _is_shared(page) else number(page["s_mem"]) + number(self.geometry["header"])

    def free(self, page: gdb.Value) -> dict[range, str]:
        return dict.fromkeys(_blocks(page)[0], "") if _is_shared(page) else {}

    def faults(self) -> Iterator[str]:
        for slabs in (slabs for pool in self.pools for slabs in items(pool["lists"])[:WHOLE]):
            if not is_sound(slabs):
                yield "a list of pages is broken"
            damaged = (page for page in pages(slabs) if not _blocks(page)[1])
            yield from (f"the free list of the page at {number(page['s_mem']):#x} is damaged" for page in damaged)
