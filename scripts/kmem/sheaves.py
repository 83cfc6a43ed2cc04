"""The caches of the two allocators whose CPUs have a main sheaf."""

from abc import abstractmethod
from collections.abc import Iterator

import gdb

from . import buddy, paths
from .caches import entries
from .linked import Linked, state
from .memory import address_of, at, chain, inner, number, read


def _pile(top: gdb.Value) -> Iterator[list[int]]:
    """The objects of a sheaf that may be missing, and of each below it."""
    address = read(address_of(top))
    while address:
        header = at(address, paths.SHEAF)
        yield entries(header["slots"])
        address = read(address_of(header["next"]))


class WithMainSheaves(Linked):
    """What the two have in common."""

    COUNTS_AT_SLABS = True

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.cpus = self.per_cpu(self.backend["cpu_sheaves"])

    @abstractmethod
    def behind_mains(self) -> Iterator[tuple[str, list[int]]]:
        """Each stock that is not a main sheaf: what whatis calls it, and its objects."""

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
