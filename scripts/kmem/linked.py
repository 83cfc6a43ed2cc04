"""Caches whose free objects are linked through themselves."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import gdb

from .caches import Cache, Row, is_sound, pages, slab_bytes, slab_fields
from .fields import Absent, Field, Fields, computed_pointer, lock, word, words
from .memory import inner, items, number, read

LISTS = ("partial", "full", "reserve")
#: The width of the left red zone, as in debug/guards.rs.
RED_ZONE = 16


def _unpacked(page: gdb.Value) -> tuple[int, int, int, int]:
    """A slab's freelist, inuse, objects and frozen. linked/state.rs has the bits of the word."""
    bits = number(page["state"])
    head = bits & 0xFFFF_FFFF
    return head and number(page["s_mem"]) + head - 1, bits >> 32 & 0x7FFF, bits >> 48 & 0x7FFF, bits >> 63


def state(page: gdb.Value) -> tuple[int, int]:
    """A slab's first free slot, and how many it has."""
    head, inuse, objects, _ = _unpacked(page)
    return head, objects - inuse


def _slab(page: gdb.Value) -> Fields:
    head, inuse, objects, frozen = _unpacked(page)
    return slab_fields(page) | {
        "freelist": computed_pointer(head),
        "inuse": inuse,
        "objects": objects,
        "frozen": frozen,
    }


STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {
    "flagstone_slab::backend::linked::page::SlubPage": _slab,
    "flagstone_slab::backend::linked::geometry::OrderObjects": lambda size: words(size, "order", "objects"),
}


class Linked(Cache):
    """A cache's slabs, without whatever stocks its back end keeps in front of them."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.geometry = self.backend["slabs"]["geometry"]
        self.nodes = self.per_node(self.backend["slabs"]["nodes"])
        self.lists = [inner(node["list_lock"]) for node in self.nodes]

    def any_list(self) -> gdb.Value:
        return self.lists[0]["partial"]

    def fields_around(self, cpus: Fields, policy: Fields, remote_node_defrag_ratio: Field) -> Fields:
        """SLUB's `struct kmem_cache`, given the fields that differ with what a CPU keeps."""
        return {
            **cpus,
            **self.common("flags"),
            **words(self.backend["slabs"], "min_partial"),
            **self.common("size", "object_size"),
            "reciprocal_size": Absent(),
            **words(self.geometry, "offset"),
            **policy,
            **{name: self.geometry[name] for name in ("oo", "min")},
            **self.common("allocflags", "refcount", "ctor"),
            **words(self.geometry, "inuse"),
            **self.common("align"),
            "red_left_pad": RED_ZONE * self.has_flag("RED_ZONE"),
            **self.common("name", "list", "kobj"),
            **words(self.geometry, "random"),
            "remote_node_defrag_ratio": remote_node_defrag_ratio,
            **self.common("random_seq", "kasan_info", "useroffset", "usersize"),
            "node": [*self.nodes],
        }

    def node_fields(self, node: gdb.Value) -> Fields:
        """The `struct kmem_cache_node` of one of its nodes."""
        lists, counts = inner(node["list_lock"]), [number(count) for count in items(node["nr_slabs"])]
        objects = [number(self.geometry[size]["objects"]) for size in ("oo", "min")]
        return {
            "list_lock": lock(node["list_lock"]),
            "nr_partial": word(node["nr_partial"]),
            "partial": lists["partial"],
            "nr_slabs": sum(counts),
            "total_objects": counts[0] * objects[0] + counts[1] * objects[1],
            "full": lists["full"],
        }

    def listed(self) -> list[gdb.Value]:
        """The slabs on the nodes' lists."""
        return [page for lists in self.lists for name in LISTS for page in pages(lists[name])]

    def row(self) -> Row:
        counts = [sum(number(items(node["nr_slabs"])[kind]) for node in self.nodes) for kind in (0, 1)]
        num, least = (number(self.geometry[size]["objects"]) for size in ("oo", "min"))
        total, free = counts[0] * num + counts[1] * least, sum(state(page)[1] for page in self.listed())
        order = number(self.geometry["oo"]["order"])
        return Row(total - free, total, self.size, num, 1 << order, active_slabs=sum(counts), num_slabs=sum(counts))

    @abstractmethod
    def policy(self) -> str:
        """The word that says how much a CPU keeps."""

    def details(self) -> Iterator[str]:
        oo, row = self.geometry["oo"], self.row()
        words = [f"{key}={number(self.geometry[key])}" for key in ("inuse", "offset")]
        words.append(f"min_partial={number(self.backend['slabs']['min_partial'])}")
        yield f"num={number(oo['objects'])} order={number(oo['order'])} {' '.join(words)} {self.policy()}"
        partial = sum(number(lists["partial"]["len"]) for lists in self.lists)
        yield f"nr_partial={partial} nr_slabs={row.num_slabs} total_objects={row.num_objs}"

    def slots(self, page: gdb.Value) -> int:
        return slab_bytes(page) // self.size

    def next_free(self, slot: int) -> int:
        """What a free slot links to."""
        secret, link = number(self.geometry["random"]), slot + number(self.geometry["offset"])
        return read(link) ^ (secret and secret ^ int.from_bytes(link.to_bytes(8, "little"), "big"))

    def follow(self, page: gdb.Value, slot: int) -> tuple[list[int], bool]:
        """A slab's slots from one on, and whether their list ends as it should."""
        found: list[int] = []
        while slot and self.slot_around(page, slot) == slot and len(found) < self.slots(page):
            found.append(slot)
            slot = self.next_free(slot)
        return found, slot == 0

    def damaged(self, slabs: list[gdb.Value]) -> Iterator[str]:
        """What is wrong with these slabs' own free lists."""
        for page in slabs:
            head, free = state(page)
            slots, ends = self.follow(page, head)
            if number(page["slab_cache"]) != self.address or not ends or len(slots) != free:
                yield f"the free list of the slab at {number(page['s_mem']):#x} is damaged"

    def faults(self) -> Iterator[str]:
        yield from (f"a {name} list is broken" for lists in self.lists for name in LISTS if not is_sound(lists[name]))
        yield from self.damaged(self.listed())
