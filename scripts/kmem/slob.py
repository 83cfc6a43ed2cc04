"""SLOB's caches."""

from collections.abc import Iterator

import gdb

from .caches import Cache, Row, heap, is_sound, pages
from .memory import PAGE_SIZE, at, inner, items, number, variant


def _lists() -> list[gdb.Value]:
    """The lists of pages. The last is of objects that have pages to themselves."""
    return items(inner(heap()["backend"])["by_tag"])


def _is_shared(page: gdb.Value) -> bool:
    return number(page["tag"]) & 0x7F != len(_lists()) - 1


def _blocks(page: gdb.Value) -> tuple[list[range], bool]:
    """A shared page's free blocks, and whether their list ends as it should."""
    found: list[range] = []
    base, offset, end = number(page["s_mem"]), number(page["freelist"]), -1
    while end < offset < PAGE_SIZE:
        block = at(base + offset, "flagstone_slab::slob::blocks::Free")
        end = offset + number(block["size"])
        found.append(range(base + offset, base + end))
        offset = number(block["next"])
    return found, offset == PAGE_SIZE >= end


class Slob(Cache):
    """A cache of SLOB's."""

    def row(self) -> Row:
        live, held = number(self.backend["live"]), number(self.backend["pages"])
        if variant(self.value["role"]) == "Kmalloc":
            return Row(live, live, 0, pagesperslab=1, active_slabs=held, num_slabs=held)
        return Row(live, live, self.size)

    def details(self) -> Iterator[str]:
        yield f"active_objs={number(self.backend['live'])} pages={number(self.backend['pages'])}"

    def slots(self, page: gdb.Value) -> int:
        return 0 if _is_shared(page) else 1

    def slot_around(self, page: gdb.Value, address: int) -> int | None:
        return None if _is_shared(page) else number(page["s_mem"]) + number(self.backend["header"])

    def free(self, page: gdb.Value) -> dict[range, str]:
        return dict.fromkeys(_blocks(page)[0], "") if _is_shared(page) else {}

    def faults(self) -> Iterator[str]:
        for slabs in _lists()[:-1]:
            ours = [page for page in pages(slabs) if number(page["slab_cache"]) == self.address]
            if ours and not is_sound(slabs):
                yield "a list of pages is broken"
            damaged = (page for page in ours if not _blocks(page)[1])
            yield from (f"the free list of the page at {number(page['s_mem']):#x} is damaged" for page in damaged)
