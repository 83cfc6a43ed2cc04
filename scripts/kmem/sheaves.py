"""The caches of the two allocators whose CPUs have a main sheaf."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import gdb

from . import buddy, paths
from .caches import entries
from .fields import Absent, Entries, Field, Fields, computed_pointer, lock, word, words
from .linked import Linked, state
from .memory import address_of, at, chain, has, inner, number, read


def _headers(top: gdb.Value) -> Iterator[gdb.Value]:
    """A sheaf that may be missing, and each below it."""
    address = read(address_of(top))
    while address:
        yield (header := at(address, paths.SHEAF))
        address = read(address_of(header["next"]))


def _pile(top: gdb.Value) -> Iterator[list[int]]:
    """The objects of each of those."""
    return (entries(header["slots"]) for header in _headers(top))


def _slab_sheaf(stack: gdb.Value) -> Fields:
    return {"capacity": word(stack["limit"]), "size": word(stack["avail"]), "objects": Entries.of(stack)}


def _slub_percpu_sheaves(own: gdb.Value) -> Fields:
    """Tuned has a hoard where Linux has the spare."""
    if has(own["extra"], "slabs"):
        return {"main": own["main"], "hoard": words(inner(own["extra"]["slabs"]), "len")}
    return {"main": own["main"], "spare": next(_headers(own["extra"]), computed_pointer(0))}


def _node_barn(barn: gdb.Value) -> Fields:
    piles = {kind: inner(barn)[kind] for kind in ("full", "empty")}
    return {
        "lock": lock(barn),
        **{f"sheaves_{kind}": [*_headers(pile["top"])] for kind, pile in piles.items()},
        **{f"nr_{kind}": word(pile["len"]) for kind, pile in piles.items()},
    }


STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {
    "flagstone_slab::backend::sheaves::CpuSheaves": _slub_percpu_sheaves,
    "flagstone_slab::raw::sheaf::MainSheaf": lambda main: _slab_sheaf(main["__0"]),
    paths.SHEAF: lambda header: _slab_sheaf(header["slots"]),
}


class WithMainSheaves(Linked):
    """What the two have in common."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.cpus = self.per_cpu(self.backend["cpu_sheaves"])

    @abstractmethod
    def behind_mains(self) -> Iterator[tuple[str, list[int]]]:
        """Each stock that is not a main sheaf: what whatis calls it, and its objects."""

    def fields(self) -> Fields:
        rules, ratio = self.backend["rules"], "remote_node_defrag_ratio"
        held: Field = word(rules[ratio]) if has(rules, ratio) else Absent()
        return self.fields_around({"cpu_sheaves": [*self.cpus]}, words(self.backend, "sheaf_capacity"), held)

    def stocks(self) -> Iterator[tuple[str, list[int]]]:
        """All stocks, likewise."""
        yield from ((f"cpu{cpu}", entries(own["main"]["__0"])) for cpu, own in enumerate(self.cpus))
        yield from self.behind_mains()

    def owns(self, slot: int) -> bool:
        """Whether an address is in one of the cache's pages."""
        descriptor = buddy.descriptor(slot)
        return descriptor is not None and number(at(descriptor, paths.PAGE)["slab_cache"]) == self.address

    def policy(self) -> str:
        return f"sheaf_capacity={number(self.backend['sheaf_capacity'])}"

    def details(self) -> Iterator[str]:
        yield from super().details()
        yield from (f"{place} has {len(slots)} objects" for place, slots in self.stocks() if slots)

    def free(self, page: gdb.Value) -> dict[range, str]:
        slots = [(slot, "") for slot in self.follow(page, state(page)[0])[0]]
        parked = ((slot, place) for place, stock in self.stocks() for slot in stock)
        slots += [(slot, place) for slot, place in parked if self.slot_around(page, slot) == slot]
        return {range(slot, slot + self.size): place for slot, place in slots}

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        yield from (f"{place} is damaged" for place, slots in self.stocks() if not all(map(self.owns, slots)))


class Sheaves(WithMainSheaves):
    """A cache of SLUB's with sheaves."""

    def node_fields(self, node: gdb.Value) -> Fields:
        return super().node_fields(node) | {"barn": _node_barn(node["extra"])}

    def behind_mains(self) -> Iterator[tuple[str, list[int]]]:
        for cpu, own in enumerate(self.cpus):
            yield from ((f"cpu{cpu}-spare", spare) for spare in _pile(own["extra"]))
        for index, node in enumerate(self.nodes):
            yield f"node{index}-barn", [slot for full in _pile(inner(node["extra"])["full"]["top"]) for slot in full]


class Tuned(WithMainSheaves):
    """A cache of Tuned's."""

    def behind_mains(self) -> Iterator[tuple[str, list[int]]]:
        for cpu, own in enumerate(self.cpus):
            top = inner(own["extra"]["slabs"])["slabs"]["__0"]
            hoard = chain(read(address_of(top)), self.any_list().type.template_argument(0))
            slots = [number(page["s_mem"]) + n * self.size for page in hoard for n in range(self.slots(page))]
            yield f"cpu{cpu}-hoard", slots
