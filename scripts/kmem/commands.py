"""The commands themselves."""

from collections.abc import Callable, Iterator

import gdb

from . import buddy, paths
from .caches import OPEN, Cache, heap, listed, names_of, part_of, settings, slab_bytes
from .memory import PAGE_SIZE, address_of, at, number
from .sheaves import Sheaves, Tuned
from .slab import Slab
from .slob import Slob
from .slub import Slub

#: Each allocator's class, by a word that only the type of its part of a cache has.
BACKENDS: dict[str, Callable[[gdb.Value], Cache]] = {
    "::SlabCache<": Slab,
    "::SlubCache<": Slub,
    "::SlobCache<": Slob,
    "::Barns>": Sheaves,
    "::Hoards>": Tuned,
}
STATES = ("DOWN", "PARTIAL", "PARTIAL_NODE", "UP", "FULL")
HEADING = (
    "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab>"
    " : tunables <limit> <batchcount> <sharedfactor> : slabdata <active_slabs> <num_slabs> <sharedavail>"
)
GLOBALSTAT = {"num_allocations": 7, "high_mark": 6, "grown": 5} | dict.fromkeys(
    ("reaped", "errors", "max_freeable", "node_allocs", "node_frees", "node_overflow"), 4
)


def wrap(descriptor: gdb.Value) -> Cache:
    """A cache, as its allocator's class."""
    part = str(part_of(descriptor).type.name)
    return next(kind for word, kind in BACKENDS.items() if word in part)(descriptor)


def caches() -> list[Cache]:
    """Every cache of the kernel's heap."""
    return [wrap(descriptor) for descriptor in listed(heap())]


def _address(argument: str) -> int:
    if not argument:
        raise gdb.GdbError("an address is missing")
    return (int(argument, 16) if argument.startswith("0x") else int(gdb.parse_and_eval(argument))) & (2**64 - 1)


def _slab_around(address: int) -> tuple[Cache, gdb.Value] | None:
    if (descriptor := buddy.descriptor(address)) is None:
        return None
    page = at(descriptor, paths.PAGE)
    first = buddy.descriptor(address & -slab_bytes(page)) or descriptor
    owners = (wrap(cache) for cache in listed(heap()) if address_of(cache) == number(page["slab_cache"]))
    return next(((cache, cache.view(first)) for cache in owners), None)


def _large_block_around(address: int) -> int | None:
    """Where it starts. Each piece of a block that is aligned to its size has a page that says so."""
    pieces = filter(None, (buddy.descriptor(address & -(PAGE_SIZE << order)) for order in range(11)))
    marked = (page for page in (at(piece, paths.PAGE) for piece in pieces) if number(page["slab_cache"]))
    start = next(
        (number(page["s_mem"]) for page in marked if number(page["slab_cache"]) == address_of(heap()["large"])), 0
    )
    if (descriptor := buddy.descriptor(start)) is None:
        return None
    head = at(descriptor, paths.PAGE)
    size = (number(head["half"]) & 0xFFFF) * slab_bytes(head)
    return start if number(head["tag"]) & OPEN and address - start < size else None


def state(_: str) -> Iterator[str]:
    """Print how far the heap has started."""
    yield f"slab_state={STATES[number(heap()['slab_state'])]}"


def slabinfo(_: str) -> Iterator[str]:
    """Print /proc/slabinfo, as the kernel's own slabinfo does."""
    statistics = number(settings(heap())["config"]["statistics"])
    yield "slabinfo - version: 2.1" + " (statistics)" * statistics
    yield HEADING + statistics * (
        " : globalstat <listallocs> <maxobjs> <grown> <reaped> <error> <maxfreeable> <nodeallocs> <remotefrees>"
        " <alienoverflow> : cpustat <allochit> <allocmiss> <freehit> <freemiss>"
    )
    for cache in caches():
        row = cache.row()
        line = (
            f"{cache.name:<17} {row.active_objs:6} {row.num_objs:6} {row.objsize:6} {row.objperslab:4}"
            f" {row.pagesperslab:4} : tunables {row.limit:4} {row.batchcount:4} {row.shared:4}"
            f" : slabdata {row.active_slabs:6} {row.num_slabs:6} {row.sharedavail:6}"
        )
        if statistics:
            counters = cache.statistics()
            line += " : globalstat" + "".join(f" {counters[key]:{width}}" for key, width in GLOBALSTAT.items())
            hits = ("allochit", "allocmiss", "freehit", "freemiss")
            line += " : cpustat" + "".join(f" {counters[key]:6}" for key in hits)
        yield line


def cache(name: str) -> Iterator[str]:
    """Print a cache's geometry and state, and put its descriptor in $cache: kmem cache NAME."""
    found = next((wrap(cache) for cache in listed(heap()) if name in names_of(cache)), None)
    if found is None:
        raise gdb.GdbError(f"there is no cache called '{name}'")
    gdb.set_convenience_variable("cache", found.value.address)
    object_size, align = number(found.value["owner"]["object_size"]), number(found.value["need"]["align"])
    sizes = f"object_size={object_size} size={found.size} align={align}"
    yield f"name={found.name} descriptor={found.address:#x} {sizes}"
    yield from found.details()


def slab(argument: str) -> Iterator[str]:
    """Print the slab around an address, and put its descriptors in $slab and $page: kmem slab ADDR."""
    if (found := _slab_around(_address(argument))) is None:
        raise gdb.GdbError(f"{argument} is not in a slab")
    owner, page = found
    gdb.set_convenience_variable("slab", page.address)
    gdb.set_convenience_variable("page", at(address_of(page), paths.BUDDY_PAGE).address)
    first, free = number(page["s_mem"]), owner.free(page)
    yield (
        f"cache={owner.name} slab={first & -slab_bytes(page):#x} bytes={slab_bytes(page)} s_mem={first:#x}"
        f" node={number(page['node'])} descriptor={address_of(page):#x}"
    )
    if isinstance(owner, Slob):
        yield from (f"{block.start:#x} free, {len(block)} bytes" for block in free)
        return
    for slot in range(first, first + owner.slots(page) * owner.size, owner.size):
        place = free.get(range(slot, slot + owner.size))
        yield f"{slot + owner.obj_offset:#x} {'live' if place is None else 'free'} {place or ''}".rstrip()


def whatis(argument: str) -> Iterator[str]:
    """Name an address: kmem whatis ADDR."""
    address = _address(argument)
    if found := _slab_around(address):
        owner, page = found
        slot = owner.slot_around(page, address)
        place = next((place for block, place in owner.free(page).items() if address in block), None)
        words = f"kind={'slab' if slot is None else 'object'} cache={owner.name}"
        if slot is not None:
            words += f" object={slot + owner.obj_offset:#x} offset={address - slot - owner.obj_offset}"
        if slot is not None or isinstance(owner, Slob):
            words += " state=live" if place is None else " state=free" + f" parked={place}" * bool(place)
        yield words
        yield f"slab={address & -slab_bytes(page):#x} bytes={slab_bytes(page)} node={number(page['node'])}"
        return
    if (start := _large_block_around(address)) is not None:
        yield f"kind=large object={start:#x} offset={address - start} state=live"
        return
    if buddy.descriptor(address) is not None:
        yield "kind=page"
    else:
        yield gdb.execute(f"info symbol {address:#x}", to_string=True).strip()


def buddyinfo(_: str) -> Iterator[str]:
    """Print /proc/buddyinfo."""
    return buddy.buddyinfo()


def validate(_: str) -> Iterator[str]:
    """Check every cache's lists and buddy's. A core that was stopped in the allocator may show as damage."""
    faults = [f"{cache.name}: {fault}" for cache in caches() for fault in cache.faults()] + list(buddy.faults())
    yield from faults
    yield f"errors={len(faults)}"


class Kmem(gdb.Command):
    """Look inside the kernel's heap. These only read memory, so they work on a kernel that has hung."""

    def __init__(self) -> None:
        super().__init__("kmem", gdb.COMMAND_DATA, prefix=True)

    def invoke(self, argument: str, from_tty: bool) -> None:
        if argument:
            raise gdb.GdbError(f"unknown kmem command '{argument}'; try help kmem")
        gdb.execute("help kmem")


class Subcommand(gdb.Command):
    """Prints the lines that a function gives."""

    def __init__(self, lines: Callable[[str], Iterator[str]]) -> None:
        self.__doc__, self.lines = lines.__doc__, lines
        super().__init__(f"kmem {lines.__name__.rstrip('_')}", gdb.COMMAND_DATA)

    def invoke(self, argument: str, from_tty: bool) -> None:
        # Rust's types are found by their paths only in that language, and a stop in assembly leaves it.
        try:
            with gdb.with_parameter("language", "rust"):
                for line in self.lines(argument.strip()):
                    gdb.write(f"{line}\n")
        except gdb.MemoryError as error:
            raise gdb.GdbError(f"{error}; is the MMU on yet on this core?") from error


def register(*others: Callable[[str], Iterator[str]]) -> None:
    """Adds these commands and some others to gdb."""
    Kmem()
    for lines in (state, slabinfo, cache, slab, whatis, buddyinfo, validate, *others):
        Subcommand(lines)
