"""The page allocator."""

from collections.abc import Iterator

import gdb

from . import paths
from .memory import LONGEST, PAGE_SIZE, address_of, at, inner, items, number, static


def frame_of(page: gdb.Value) -> int:
    """The number of the frame that a descriptor is for."""
    return number(page["frame_high"]) << 32 | number(page["frame_low"])


def descriptor(address: int) -> int | None:
    """Where the descriptor of the page around an address of the linear map is."""
    if not paths.LINEAR <= address < paths.DESCRIPTORS:
        return None
    frame = (address - paths.LINEAR) // PAGE_SIZE
    page = at(paths.DESCRIPTORS + frame * gdb.lookup_type(paths.BUDDY_PAGE).sizeof, paths.BUDDY_PAGE)
    # The array has holes where there is no memory, and their edges need not be those of its own pages.
    try:
        return address_of(page) if frame_of(page) == frame else None
    except gdb.MemoryError:
        return None


def ring(blocks: gdb.Value) -> tuple[int, bool]:
    """How many blocks a free list has, and whether its links agree."""

    def links(page: int) -> gdb.Value:
        return at(address_of(inner(at(page, paths.BUDDY_PAGE)["payload"])["links"]), paths.BUDDY_LINKS)

    head = page = number(blocks["head"])
    for length in range(1, LONGEST if head else 0):
        after = number(links(page)["next"])
        if not after or number(links(after)["prev"]) != page or after == head:
            return length, after == head and number(links(head)["prev"]) == page
        page = after
    return 0, not head


def _zones() -> Iterator[tuple[str, gdb.Value]]:
    for index, zone in enumerate(items(static(paths.BUDDY)["zones"])):
        if number(zone["managed"]):
            yield f"Node {index // 2}, zone {('DMA', 'Normal')[index % 2]:>8}", inner(zone["area"])


def buddyinfo() -> Iterator[str]:
    """The lines of /proc/buddyinfo."""
    for name, area in _zones():
        yield f"{name} " + "".join(f"{number(count):6} " for count in items(area["counts"]))


def faults() -> Iterator[str]:
    """What is wrong with the free lists."""
    for name, area in _zones():
        free = 0
        for order, lists in enumerate(items(area["lists"])):
            rings = [ring(blocks) for blocks in items(lists)]
            length = sum(blocks for blocks, _ in rings)
            if not all(is_sound for _, is_sound in rings) or length != number(area["counts"][order]):
                yield f"{name}: a list of order {order} is broken"
            free += length << order
        if free != number(area["free"]):
            yield f"{name}: the free count differs from the lists"
