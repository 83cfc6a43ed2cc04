"""SLAB's caches."""

from collections.abc import Callable, Iterator

import gdb

from . import paths
from .caches import Cache, Row, descriptor_type, entries, heap, is_sound, pages, settings, slab_fields
from .fields import Absent, Entries, Field, Fields, computed_pointer, lock, pointer, word, words
from .memory import at, has, inner, items, number, read, variant

LISTS = ("slabs_full", "slabs_partial", "slabs_free", "reserve")
STATISTICS = (
    *("num_active", "num_allocations", "high_mark", "grown", "reaped", "errors", "max_freeable"),
    *("node_allocs", "node_frees", "node_overflow", "allochit", "allocmiss", "freehit", "freemiss"),
)


def _aliens(node: gdb.Value, nodes: int) -> list[gdb.Value]:
    """A node's alien arrays, if it has any."""
    first = number(node["alien"])
    return items(at(first, gdb.lookup_type(paths.ALIEN).array(nodes - 1))) if first else []


def _array_cache(array: gdb.Value) -> Fields:
    stack = array["slots"]
    return words(stack, "avail", "limit") | words(array, "batchcount", "touched") | {"entry": Entries.of(stack)}


def _kmem_cache_node(node: gdb.Value) -> Fields:
    lists = inner(node["list_lock"])
    next_reap = lists["next_reap"]
    return {
        "list_lock": lock(node["list_lock"]),
        **{name: lists[name] for name in ("slabs_partial", "slabs_full", "slabs_free")},
        "total_slabs": sum(number(lists[name]["len"]) for name in LISTS),
        "free_slabs": word(lists["slabs_free"]["len"]),
        **words(lists, "free_objects", "free_limit", "colour_next"),
        "shared": lists["shared"],
        "alien": [*_aliens(node, number(settings(heap())["topology"]["nodes"]))] or pointer(node["alien"]),
        "next_reap": 1000 * number(next_reap["secs"]) + number(next_reap["nanos"]) // 10**6,
        **words(lists, "free_touched"),
    }


def _slab(page: gdb.Value) -> Fields:
    return slab_fields(page) | {name: pointer(page[name]) for name in ("freelist", "s_mem")} | words(page, "active")


STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {
    "flagstone_slab::backend::slab::array::ArrayCache": _array_cache,
    "flagstone_slab::backend::slab::node::Node": _kmem_cache_node,
    "flagstone_slab::backend::slab::page::SlabPage": _slab,
    paths.ALIEN: lambda alien: {"lock": lock(alien["array"]), "ac": inner(alien["array"])},
}


class Slab(Cache):
    """A cache of SLAB's."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.geometry = self.backend["geometry"]
        self.num = number(self.geometry["num"])
        self.nodes = self.per_node(self.backend["nodes"])
        self.lists = [inner(node["list_lock"]) for node in self.nodes]
        self.arrays = self.per_cpu(self.backend["arrays"])

    def any_list(self) -> gdb.Value:
        return self.lists[0]["slabs_full"]

    def _freelist_cache(self) -> gdb.Value:
        """The smallest of kmalloc's caches that holds an off-slab free list."""
        links = items(self.heap["kmalloc_caches"]["by_class"][0]) if number(self.value["is_off_slab"]) else []
        sizes = {link: number(at(link, descriptor_type())["need"]["size"]) for link in map(number, links) if link}
        fitting = (link for link, size in sizes.items() if size >= number(self.geometry["freelist_size"]))
        return computed_pointer(min(fitting, key=sizes.__getitem__, default=0), descriptor_type())

    def _counter(self, name: str, figures: dict[str, int]) -> Field:
        if (counters := self.counters()) is None:
            return Absent("slab_stats=0")
        return word(counters["shared"][name]) if has(counters["shared"], name) else figures[name]

    def fields(self) -> Fields:
        figures = self.statistics()
        return {
            "cpu_cache": [*self.arrays],
            **words(inner(self.backend["tunables"]), "batchcount", "limit", "shared"),
            **self.common("size"),
            **words(self.geometry, "reciprocal_buffer_size"),
            **self.common("flags"),
            **words(self.geometry, "num", "gfporder"),
            **self.common("allocflags"),
            **words(self.geometry, "colour", "colour_off"),
            "freelist_cache": self._freelist_cache(),
            **words(self.geometry, "freelist_size"),
            **self.common("ctor", "name", "list", "refcount", "object_size", "align"),
            **{name: self._counter(name, figures) for name in STATISTICS},
            **words(self.value["owner"], "obj_offset"),
            **self.common("memcg_params", "kasan_info", "random_seq", "useroffset", "usersize"),
            "node": [*self.nodes],
        }

    def _total(self, field: str) -> int:
        return sum(number(lists[field]["len"] if field in LISTS else lists[field]) for lists in self.lists)

    def row(self) -> Row:
        reserved = [page for lists in self.lists for page in pages(lists["reserve"])]
        free = self._total("free_objects") + sum(self.num - number(page["active"]) for page in reserved)
        slabs = sum(map(self._total, LISTS))
        tunables = inner(self.backend["tunables"])
        limit, batchcount, shared = (number(tunables[key]) for key in ("limit", "batchcount", "shared"))
        return Row(
            *(slabs * self.num - free, slabs * self.num, self.size, self.num, 1 << number(self.geometry["gfporder"])),
            *(limit, batchcount, shared),
            *(
                slabs - self._total("slabs_free"),
                slabs,
                sum(number(lists["shared"]["slots"]["avail"]) for lists in self.lists),
            ),
        )

    def details(self) -> Iterator[str]:
        keys = ("num", "gfporder", "freelist_size", "colour", "colour_off")
        layout = variant(self.geometry["layout"]).lower().replace("slab", "-slab")
        yield " ".join(f"{key}={number(self.geometry[key])}" for key in keys) + f" layout={layout}"
        row, avail = self.row(), ",".join(str(number(array["slots"]["avail"])) for array in self.arrays)
        yield f"limit={row.limit} batchcount={row.batchcount} shared={row.shared} avail={avail}"
        totals = (f"{key}={self._total(key)}" for key in (*LISTS[:3], "free_objects"))
        yield f"shared_avail={row.sharedavail} " + " ".join(totals)
        for node, lists in enumerate(self.lists):
            for name in LISTS:
                if slabs := pages(lists[name]):
                    shown = " ".join(f"{number(page['s_mem']):#x}" for page in slabs[:3])
                    yield f"node={node} {name}: {shown}{' ...' * (len(slabs) > 3)}"

    def slots(self, page: gdb.Value) -> int:
        return self.num

    def _indices(self, page: gdb.Value) -> list[int]:
        width = number(self.geometry["freelist_size"]) // self.num
        return [read(number(page["freelist"]) + n * width, width) for n in range(number(page["active"]), self.num)]

    def _parked(self) -> Iterator[tuple[int, str]]:
        arrays = [(array, f"cpu{cpu}") for cpu, array in enumerate(self.arrays)]
        for index, node in enumerate(self.nodes):
            arrays.append((self.lists[index]["shared"], f"node{index}-shared"))
            arrays += [(inner(alien["array"]), f"node{index}-alien") for alien in _aliens(node, self.topology("nodes"))]
        return ((slot, place) for array, place in arrays for slot in entries(array["slots"]))

    def free(self, page: gdb.Value) -> dict[range, str]:
        first = number(page["s_mem"])
        slots = [(first + index * self.size, "") for index in self._indices(page)]
        slots += [(slot, place) for slot, place in self._parked() if self.slot_around(page, slot) is not None]
        return {range(slot, slot + self.size): place for slot, place in slots}

    def faults(self) -> Iterator[str]:
        allowed = (range(self.num, self.num + 1), range(1, self.num), range(1), range(1, self.num + 1))
        for lists in self.lists:
            free = 0
            for name, active in zip(LISTS, allowed, strict=True):
                if not is_sound(lists[name]):
                    yield f"{name} is broken"
                for page in pages(lists[name]):
                    indices = self._indices(page)
                    free += len(indices) * (name != "reserve")
                    if number(page["slab_cache"]) != self.address or number(page["active"]) not in active:
                        yield f"the slab at {number(page['s_mem']):#x} does not belong on {name}"
                    if len(set(indices) & set(range(self.num))) != len(indices):
                        yield f"the free list at {number(page['freelist']):#x} has a bad or repeated index"
            if free != number(lists["free_objects"]):
                yield "free_objects differs from what the slabs hold"
        parked = [slot for slot, _ in self._parked()]
        if len(set(parked)) != len(parked):
            yield "an object is parked twice"
