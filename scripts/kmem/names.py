"""Linux's names for our functions, so that `break cache_alloc_refill` works.

The crates give them as `#[doc(alias)]`. A generic function cannot be exported under another name, so gdb gets a copy of
the kernel's ELF file with a further symbol for each copy of the function.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

import gdb

from . import paths

ALIASED = re.compile(r"#\[doc\(alias(.*)\)\]\n(?:\s*#\[.*\n)*[\w ()]*\bfn (\w+)")
SECTION, SYMBOL = struct.Struct("<IIQQQQIIQQ"), struct.Struct("<IBBHQQ")
SYMBOL_TABLE, GLOBAL_FUNCTION = 2, 0x12
#: Which of a section header's fields are its type, address, offset, size and link.
TYPE, ADDRESS, OFFSET, SIZE, LINK = 1, 3, 4, 5, 6
#: The top six bits of a call, and the three of those that every branch has.
CALL, BRANCH = 0b100101, 0b101


def _aliases() -> Iterator[tuple[str, str, str]]:
    """Each name, and the file and the function that it stands for."""
    for source in (source for crate in ("buddy", "slab") for source in paths.ROOT.glob(f"{crate}/src/**/*.rs")):
        for names, function in ALIASED.findall(source.read_text(encoding="utf-8")):
            file = source.relative_to(paths.ROOT).as_posix()
            yield from ((name, file, function) for name in re.findall(r'"(\w+)"', names))
    for name, places in paths.BREAKPOINTS.items():
        yield from ((name, file, function) for file, function in places)


def _mangled(file: str, function: str) -> re.Pattern[str]:
    """What the symbols of a function or method look like, in either of Rust's manglings."""
    crate, _, *modules = file.removesuffix(".rs").removesuffix("/mod").split("/")
    parts = [f"flagstone_{crate}", *modules]
    counted, dotted = "".join(f"{len(part)}{part}" for part in parts), r"\.\.".join(parts)
    name = f"{len(function)}{function}"
    legacy = rf"_ZN({counted}(\d+[A-Z_].*)?|\d+_\$LT\${dotted}\.\.[A-Z].*){name}17h[0-9a-f]{{16}}E"
    v0 = rf"_RI?Nv([MX](s[0-9A-Za-z]*_)?)?(Nt)*Cs[0-9A-Za-z]+_{counted}([A-Z].*)?{name}([A-Z].*)?"
    return re.compile(f"{legacy}|{v0}")


def _after_arguments(code: bytearray) -> int:
    """How far into a function the call is that it always makes first, or else 0.

    gdb's own choice may be before the arguments have been stored. A call always has a line of source; a branch may not.
    """
    kinds = [word >> 26 for (word,) in struct.iter_unpack("<I", code)]
    first = next((index for index, kind in enumerate(kinds) if kind & 0b111 == BRANCH), 0)
    return 4 * first if kinds[first] == CALL else 0


def _with_aliases(elf: bytearray) -> bytearray:
    """Puts longer tables of symbols and of their names at the end of an ELF file."""
    (first,), (count,) = struct.unpack_from("<Q", elf, 0x28), struct.unpack_from("<H", elf, 0x3C)
    headers = [list(SECTION.unpack_from(elf, first + SECTION.size * index)) for index in range(count)]
    table = next(index for index, header in enumerate(headers) if header[TYPE] == SYMBOL_TABLE)
    indices = (table, headers[table][LINK])
    symbols, strings = (elf[headers[index][OFFSET] :][: headers[index][SIZE]] for index in indices)

    places: dict[str, list[list[int]]] = {}
    for start, _, _, *place in SYMBOL.iter_unpack(bytes(symbols)):
        places.setdefault(strings[start : strings.index(0, start)].decode(), []).append(place)
    ours = [symbol for symbol in places if "flagstone_" in symbol]
    # The kernel has a kmem_cache_init of its own.
    for name, file, function in (alias for alias in _aliases() if alias[0] not in places):
        for symbol in filter(_mangled(file, function).fullmatch, (symbol for symbol in ours if function in symbol)):
            for section, address, size in places[symbol]:
                start = address - headers[section][ADDRESS] + headers[section][OFFSET]
                stop = address + _after_arguments(elf[start : start + size])
                symbols += SYMBOL.pack(len(strings), GLOBAL_FUNCTION, 0, section, stop, 0)
        strings += name.encode() + b"\0"

    for index, contents in zip(indices, (symbols, strings), strict=True):
        elf += bytes(-len(elf) % 8)
        headers[index][OFFSET], headers[index][SIZE] = len(elf), len(contents)
        SECTION.pack_into(elf, first + SECTION.size * index, *headers[index])
        elf += contents
    return elf


def load(elf: str, copy: str) -> None:
    """Has gdb read an unoptimised kernel, by way of a copy with Linux's names in it."""
    Path(copy).write_bytes(_with_aliases(bytearray(Path(elf).read_bytes())))
    gdb.execute(f'file "{copy}"')
