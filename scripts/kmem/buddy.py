"""The page allocator."""

from collections.abc import Iterator

import gdb

from . import paths
from .memory import LONGEST, PAGE_SIZE, address_of, at, inner, items, number, static

LINEAR_BITS = 2**48 - 1


def _buddy() -> gdb.Value:
    return static(paths.BUDDY)


def _regions() -> Iterator[gdb.Value]:
    link = _buddy()["regions"]
    while number(link["status"]):
        region = at(number(link["data"]), paths.REGION)
        yield region
        link = region["next"]


def descriptor(address: int) -> int | None:
    """Where the descriptor of the page around an address of the linear map is."""
    for region in _regions():
        index = (address & LINEAR_BITS) // PAGE_SIZE - number(region["first"])
        if address > LINEAR_BITS and 0 <= index < number(region["pages"]["length"]):
            return address_of(region["pages"]["data_ptr"][index]["payload"])
    return None


def _zones() -> Iterator[tuple[str, gdb.Value]]:
    for index, zone in enumerate(items(_buddy()["zones"])):
        if number(zone["managed"]):
            yield f"Node {index // 2}, zone {('DMA', 'Normal')[index % 2]:>8}", inner(zone["area"])


def buddyinfo() -> Iterator[str]:
    """The lines of /proc/buddyinfo."""
    for name, area in _zones():
        yield f"{name} " + "".join(f"{number(blocks['len']):6} " for blocks in items(area["lists"]))


def faults() -> Iterator[str]:
    """What is wrong with the free lists."""
    for name, area in _zones():
        free = 0
        for order, blocks in enumerate(items(area["lists"])):
            length, before, page = 0, 0, number(blocks["head"])
            while page and length < LONGEST:
                payload = inner(at(page, paths.BUDDY_PAGE)["payload"])
                links = at(address_of(payload["links"]), paths.BUDDY_LINKS)
                if number(links["prev"]) != before:
                    break
                length, before, page = length + 1, page, number(links["next"])
            if page or length != number(blocks["len"]):
                yield f"{name}: the list of order {order} is broken"
            free += length << order
        if free != number(area["free"]):
            yield f"{name}: the free count differs from the lists"
