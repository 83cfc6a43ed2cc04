"""What every cache has, whichever allocator it is of."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import gdb

from .memory import PAGE_SIZE, address_of, at, chain, inner, items, number, read, static, text, variant

PAGE = "flagstone_slab::page::Page"


def _backend() -> str:
    """The back end that the boot has chosen or, until it has, the one that the image names."""
    chosen = static("flagstone::memory::heaps::CHOSEN_ALLOCATOR")
    if number(chosen["status"]):
        return variant(at(address_of(chosen["data"]), "flagstone::allocator::Allocator"))
    name = static("flagstone::memory::heaps::IMAGE_ALLOCATOR")
    return bytes(int(byte) for byte in items(name)).rstrip(b"\0").decode().capitalize()


def heap() -> gdb.Value:
    """The kernel's heap."""
    return static("flagstone::memory::heaps::HEAPS")[_backend()]


def topology(field: str) -> int:
    """How many cpus or nodes the heap has."""
    return number(inner(heap()["settings"])["topology"][field])


def pages(slabs: gdb.Value) -> list[gdb.Value]:
    """The slabs on a list."""
    return list(chain(number(slabs["head"]), PAGE))


def is_sound(slabs: gdb.Value) -> bool:
    """Whether a list's links and its count agree."""
    found = pages(slabs)
    links = [number(page["prev"]) for page in found] + [number(slabs["tail"])]
    return links == [0, *map(address_of, found)] and len(found) == number(slabs["len"])


def slab_bytes(page: gdb.Value) -> int:
    """The size of the slab that a page is part of."""
    return PAGE_SIZE << number(page["order"])


@dataclass
class Row:
    """The figures of a line of slabinfo, in its order."""

    active_objs: int
    num_objs: int
    objsize: int
    objperslab: int = 0
    pagesperslab: int = 0
    limit: int = 0
    batchcount: int = 0
    shared: int = 0
    active_slabs: int = 0
    num_slabs: int = 0
    sharedavail: int = 0


class Cache(ABC):
    """A cache's descriptor."""

    def __init__(self, value: gdb.Value) -> None:
        self.value = value
        self.address = address_of(value)
        self.name = text(inner(value["entry"])["name"])
        self.size = number(value["size"])
        self.obj_offset = number(value["guards"]["obj_offset"])
        self.backend = value["backend"]

    def aliases(self) -> list[str]:
        """Its other names."""
        first = number(inner(self.value["entry"])["aliases"])
        return [text(alias["name"]) for alias in chain(first, "flagstone_slab::registry::entry::Alias")]

    def nodes(self, kind: str) -> list[gdb.Value]:
        """Its structure for each node that has one yet."""
        links = (read(number(self.value["nodes"]) + 8 * node) for node in range(topology("nodes")))
        return [at(link, kind) for link in links if link]

    def cpus(self, kind: str) -> list[gdb.Value]:
        """Its state for each CPU, which fills the space between the descriptor and the nodes."""
        count, end = topology("cpus"), number(self.value["nodes"])
        line = number(at(number(heap()["kmem_cache"]) or self.address, self.value.type)["align"])
        stride = -(-gdb.lookup_type(kind).sizeof // line) * line
        return [at(end - (count - cpu) * stride, kind) for cpu in range(count)]

    def slot_around(self, page: gdb.Value, address: int) -> int | None:
        """The start of the slot around an address in a slab."""
        index = (address - number(page["s_mem"])) // self.size
        return number(page["s_mem"]) + index * self.size if 0 <= index < self.slots(page) else None

    @abstractmethod
    def row(self) -> Row:
        """Its line of slabinfo."""

    @abstractmethod
    def details(self) -> Iterator[str]:
        """Its geometry and state."""

    @abstractmethod
    def slots(self, page: gdb.Value) -> int:
        """How many slots a slab has."""

    @abstractmethod
    def free(self, page: gdb.Value) -> dict[range, str]:
        """A slab's free slots or blocks, and where each is parked, if it is."""

    @abstractmethod
    def faults(self) -> Iterator[str]:
        """What is wrong with it."""
