"""SLUB's caches."""

from collections.abc import Callable, Iterator

import gdb

from .fields import Absent, Fields, pointer, word, words
from .linked import Linked, state
from .memory import address_of, chain, number


def _kmem_cache_cpu(own: gdb.Value) -> Fields:
    slab = own["slab"].type.template_argument(0)
    return {
        "freelist": pointer(own["freelist"]),
        "tid": Absent(),
        "slab": pointer(own["slab"], slab),
        "partial": pointer(own["partial"], slab),
        "lock": Absent(),
    }


STRUCTURES: dict[str, Callable[[gdb.Value], Fields]] = {"flagstone_slab::backend::slub::cpu::CpuSlab": _kmem_cache_cpu}


class Slub(Linked):
    """A cache of SLUB's."""

    def __init__(self, value: gdb.Value) -> None:
        super().__init__(value)
        self.cpus = self.per_cpu(self.backend["cpu_slab"])

    def fields(self) -> Fields:
        policy = words(self.backend, "cpu_partial", "cpu_partial_slabs")
        return self.fields_around({"cpu_slab": [*self.cpus]}, policy, word(self.backend["remote_node_defrag_ratio"]))

    def _frozen(self) -> Iterator[tuple[int, gdb.Value]]:
        for cpu, own in enumerate(self.cpus):
            current = [self.view(number(own["slab"]))] if number(own["slab"]) else []
            partial = chain(number(own["partial"]), self.any_list().type.template_argument(0))
            yield from ((cpu, page) for page in (*current, *partial))

    def policy(self) -> str:
        return f"cpu_partial={number(self.backend['cpu_partial'])}"

    def details(self) -> Iterator[str]:
        yield from super().details()
        for cpu, page in self._frozen():
            yield f"cpu{cpu} has frozen {number(page['s_mem']):#x}"

    def free(self, page: gdb.Value) -> dict[range, str]:
        owners = [cpu for cpu, frozen in self._frozen() if address_of(frozen) == address_of(page)]
        slots = [(slot, f"cpu{owners[0]}-slab" if owners else "") for slot in self.follow(page, state(page)[0])[0]]
        for cpu in owners:
            slots += [(slot, f"cpu{cpu}") for slot in self.follow(page, number(self.cpus[cpu]["freelist"]))[0]]
        return {range(slot, slot + self.size): place for slot, place in slots}

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        yield from self.damaged([page for _, page in self._frozen()])
        for cpu, own in enumerate(self.cpus):
            if number(own["slab"]) and not self.follow(self.view(number(own["slab"])), number(own["freelist"]))[1]:
                yield f"cpu{cpu}'s free list is damaged"
