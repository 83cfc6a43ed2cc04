"""SLUB's caches."""

from collections.abc import Iterator

import gdb

from .caches import PAGE, Cache, Row, is_sound, pages, slab_bytes
from .memory import address_of, at, chain, inner, items, number, read

NODE = "flagstone_slab::slub::node::Node"
CPU = "flagstone_slab::slub::cpu::CpuSlab"
LISTS = ("partial", "full", "reserve")


def _state(page: gdb.Value) -> tuple[int, int]:
    """A slab's first free slot, and how many it has. slub/state.rs has the bits of the word."""
    word = number(page["freelist"])
    head, inuse, objects = word & 0xFFFF_FFFF, word >> 32 & 0x7FFF, word >> 48 & 0x7FFF
    return head and number(page["s_mem"]) + head - 1, objects - inuse


class Slub(Cache):
    """A cache of SLUB's."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.geometry = self.backend["geometry"]
        self.lists = [inner(node["list_lock"]) for node in self.nodes(NODE)]

    def _listed(self) -> list[gdb.Value]:
        return [page for lists in self.lists for name in LISTS for page in pages(lists[name])]

    def _frozen(self) -> Iterator[tuple[int, gdb.Value]]:
        for cpu, own in enumerate(self.cpus(CPU)):
            current = [at(number(own["slab"]), PAGE)] if number(own["slab"]) else []
            yield from ((cpu, page) for page in (*current, *chain(number(own["partial"]), PAGE)))

    def row(self) -> Row:
        counts = [sum(number(items(node["nr_slabs"])[kind]) for node in self.nodes(NODE)) for kind in (0, 1)]
        num, least = (number(self.geometry[size]["objects"]) for size in ("oo", "min"))
        total, free = counts[0] * num + counts[1] * least, sum(_state(page)[1] for page in self._listed())
        order = number(self.geometry["oo"]["order"])
        return Row(total - free, total, self.size, num, 1 << order, active_slabs=sum(counts), num_slabs=sum(counts))

    def details(self) -> Iterator[str]:
        oo, row = self.geometry["oo"], self.row()
        words = (f"{key}={number(self.geometry[key])}" for key in ("inuse", "offset", "min_partial", "cpu_partial"))
        yield f"num={number(oo['objects'])} order={number(oo['order'])} " + " ".join(words)
        partial = sum(number(lists["partial"]["len"]) for lists in self.lists)
        yield f"nr_partial={partial} nr_slabs={row.num_slabs} total_objects={row.num_objs}"
        for cpu, page in self._frozen():
            yield f"cpu{cpu} has frozen {number(page['s_mem']):#x}"

    def slots(self, page: gdb.Value) -> int:
        return slab_bytes(page) // self.size

    def _list(self, page: gdb.Value, slot: int) -> tuple[list[int], bool]:
        """The slots from one on, and whether the list ends as it should."""
        found: list[int] = []
        secret = number(self.backend["random"])
        while slot and self.slot_around(page, slot) == slot and len(found) < self.slots(page):
            found.append(slot)
            link = slot + number(self.geometry["offset"])
            slot = read(link) ^ (secret and secret ^ int.from_bytes(link.to_bytes(8, "little"), "big"))
        return found, slot == 0

    def free(self, page: gdb.Value) -> dict[range, str]:
        owners = [cpu for cpu, frozen in self._frozen() if address_of(frozen) == address_of(page)]
        slots = [(slot, f"cpu{owners[0]}-slab" if owners else "") for slot in self._list(page, _state(page)[0])[0]]
        for cpu in owners:
            slots += [(slot, f"cpu{cpu}") for slot in self._list(page, number(self.cpus(CPU)[cpu]["freelist"]))[0]]
        return {range(slot, slot + self.size): place for slot, place in slots}

    def faults(self) -> Iterator[str]:
        yield from (f"a {name} list is broken" for lists in self.lists for name in LISTS if not is_sound(lists[name]))
        for page in (*self._listed(), *(page for _, page in self._frozen())):
            head, free = _state(page)
            slots, ends = self._list(page, head)
            if number(page["slab_cache"]) != self.address or not ends or len(slots) != free:
                yield f"the free list of the slab at {number(page['s_mem']):#x} is damaged"
        for cpu, own in enumerate(self.cpus(CPU)):
            if number(own["slab"]) and not self._list(at(number(own["slab"]), PAGE), number(own["freelist"]))[1]:
                yield f"cpu{cpu}'s free list is damaged"
