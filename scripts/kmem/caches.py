"""What every cache has, whichever allocator it is of."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import gdb

from . import paths
from .fields import Absent, Fields, Shown, pointer, word, words
from .memory import PAGE_SIZE, address_of, at, chain, inner, items, links, number, read, static, text, variant

#: In the tag of a slab's first page, or a large block's, while it is in use.
OPEN = 0x80


def chosen() -> str:
    """The back end that the boot has chosen or, until it has, the one that the image names."""
    chosen = static(paths.CHOSEN_ALLOCATOR)
    if number(chosen["status"]):
        return variant(at(address_of(chosen["data"]), paths.ALLOCATOR))
    name = static(paths.IMAGE_ALLOCATOR)
    return bytes(int(byte) for byte in items(name)).rstrip(b"\0").decode().capitalize()


def heap() -> gdb.Value:
    """The kernel's heap."""
    return static(paths.HEAPS)[chosen()]["any"]


def settings(of: gdb.Value) -> gdb.Value:
    """A heap's config and topology."""
    return inner(of["machine"]["settings"])


def listed(of: gdb.Value) -> list[gdb.Value]:
    """The descriptors of a heap's caches, the newest first."""
    return [cache for cache in pages(inner(of["slab_caches"])["caches"]) if names_of(cache)]


def descriptor_type() -> gdb.Type:
    """The type of a cache's descriptor."""
    return heap()["kmem_cache"].type.template_argument(0)


def part_of(cache: gdb.Value) -> gdb.Value:
    """The back end's part of a cache. Only an expression in Rust finds out the type behind a `dyn`."""
    gdb.set_convenience_variable("_kmem_backend", cache["backend"])
    return gdb.parse_and_eval("*$_kmem_backend")


def pages(slabs: gdb.Value) -> list[gdb.Value]:
    """The members of a list, each as the type that the list holds."""
    return list(chain(number(slabs["head"]), slabs.type.template_argument(0)))


def is_sound(slabs: gdb.Value) -> bool:
    """Whether a list's links and its count agree."""
    found = pages(slabs)
    back = [number(links(page)["prev"]) for page in found] + [number(slabs["tail"])]
    return back == [0, *map(address_of, found)] and len(found) == number(slabs["len"])


def names_of(cache: gdb.Value) -> list[str]:
    """A cache's name, and then its aliases."""
    return [text(inner(label["name"])) for label in pages(inner(cache["entry"]["labels"]))]


def entries(stack: gdb.Value) -> list[int]:
    """The slots in a `SlotStack`, the oldest first."""
    return [read(number(stack["entries"]) + 8 * index) for index in range(number(stack["avail"]))]


def slab_bytes(page: gdb.Value) -> int:
    """The size of the slab that a page is part of."""
    return PAGE_SIZE << number(page["order"])


def slab_fields(page: gdb.Value) -> Fields:
    """What every allocator's `struct slab` starts with."""
    return {"slab_list": links(page), "slab_cache": pointer(page["slab_cache"], descriptor_type())}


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
        self.names = names_of(value)
        self.name = self.names[0] if self.names else ""
        self.size = number(value["size"])
        self.obj_offset = number(value["owner"]["obj_offset"])
        self.heap = value["heap"].dereference()
        self.backend = part_of(value)

    def topology(self, field: str) -> int:
        """How many cpus or nodes its heap has."""
        return number(settings(self.heap)["topology"][field])

    def view(self, address: int) -> gdb.Value:
        """The page descriptor at an address, as this cache's back end sees it."""
        return at(address, self.any_list().type.template_argument(0))

    @staticmethod
    def per_node(table: gdb.Value) -> list[gdb.Value]:
        """What a `PerNode` has for each node that has something yet."""
        first, count = number(table["__0"]["data_ptr"]), number(table["__0"]["length"])
        found = (read(first + 8 * node) for node in range(count))
        return [at(link, table.type.template_argument(0)) for link in found if link]

    def per_cpu(self, marker: gdb.Value) -> list[gdb.Value]:
        """What follows a `PerCpu` for each CPU, each in cache lines of its own."""
        line = number(at(number(self.heap["kmem_cache"]) or self.address, self.value.type)["need"]["align"])
        kind = marker.type.template_argument(1)
        first, stride = (-(-size // line) * line for size in (address_of(marker), kind.sizeof))
        return [at(first + cpu * stride, kind) for cpu in range(self.topology("cpus"))]

    def counters(self) -> gdb.Value | None:
        """Its counters, if the heap keeps statistics."""
        link = self.value["owner"]["counters"]
        return link["Some"]["__0"].dereference() if number(link) else None

    def statistics(self) -> dict[str, int]:
        """Their figures, by the names that `Statistics` has."""
        if (counters := self.counters()) is None:
            return {}
        shared = counters["shared"]
        counts = {str(field.name): number(shared[field]) for field in shared.type.fields() if field.name != "hits"}
        for hit in ("allochit", "freehit"):
            counts[hit] = sum(number(hits[hit]) for hits in (shared["hits"], *self.per_cpu(counters["hits"])))
        return counts | {"num_active": counts["num_allocations"] - counts["returned"]}

    def has_flag(self, name: str) -> bool:
        """Whether it has one of the `CacheFlags`."""
        return bool(number(self.value["checker"]["guards"]["flags"]) >> paths.CACHE_FLAGS.index(name) & 1)

    def common(self, *names: str) -> Fields:
        """Those of Linux's fields that all allocators have, in the order asked for."""
        cache, owner = self.value, self.value["owner"]
        flags = " | ".join(f"SLAB_{name}" for name in paths.CACHE_FLAGS if self.has_flag(name))
        fields: Fields = {
            "object_size": word(owner["object_size"]),
            "align": word(cache["need"]["align"]),
            "flags": Shown(word(cache["checker"]["guards"]["flags"]), flags or "0"),
            "allocflags": Shown(word(owner["dma"]), "GFP_DMA" if number(owner["dma"]) else "0"),
            "ctor": pointer(owner["ctor"]),
            "name": self.name,
            "list": links(cache),
            "refcount": word(inner(cache["entry"]["labels"])["len"]),
            **words(cache, "size", "useroffset", "usersize"),
        }
        return {name: fields.get(name, Absent()) for name in names}

    def slot_around(self, page: gdb.Value, address: int) -> int | None:
        """The start of the slot around an address in a slab."""
        index = (address - number(page["s_mem"])) // self.size
        return number(page["s_mem"]) + index * self.size if 0 <= index < self.slots(page) else None

    @abstractmethod
    def any_list(self) -> gdb.Value:
        """One of its lists of slabs."""

    @abstractmethod
    def fields(self) -> Fields:
        """Its `struct kmem_cache`."""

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
