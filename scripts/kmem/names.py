"""Linux's names for our functions, so that `break cache_alloc_refill` works.

The crates give them as `#[doc(alias)]`. A generic function cannot be exported under another name, so gdb gets a copy of
the kernel's ELF file with a further symbol for each copy of the function.
"""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import gdb

from . import paths

ALIASED = re.compile(r"#\[doc\(alias(.*)\)\]\n(?:\s*#\[.*\n)*[\w ()]*\bfn (\w+)")
BRANCH = re.compile(r"(b|br|ret|[ct]bn?z)\b")


def _aliases() -> Iterator[tuple[str, str, str]]:
    """Each name, and the file and the function that it stands for."""
    for source in (source for crate in ("buddy", "slab") for source in paths.ROOT.glob(f"{crate}/src/**/*.rs")):
        for names, function in ALIASED.findall(source.read_text(encoding="utf-8")):
            file = source.relative_to(paths.ROOT).as_posix()
            aliases = (name for name in re.findall(r'"(\w+)"', names) if name not in paths.BREAKPOINTS)
            yield from ((name, file, function) for name in aliases)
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


def _functions() -> list[tuple[str, int]]:
    """The mangled name and the address of each function in the file that gdb has."""
    with gdb.with_parameter("print demangle", False):
        listed = gdb.execute("info functions -q", to_string=True)
    return [(symbol, int(address, 16)) for address, symbol in re.findall(r"^(0x\w+) +(\S+)$", listed, re.MULTILINE)]


def _after_arguments(start: int) -> int:
    """Where the call is that a function always makes first, or else its start.

    gdb's own choice may be before the arguments have been stored. A call always has a line of source; a branch may not.
    """
    disassemble, address = gdb.selected_inferior().architecture().disassemble, start
    while not (instruction := str(disassemble(address)[0]["asm"])).startswith("bl"):
        if BRANCH.match(instruction):
            return start
        address += 4
    return address


def _symbols() -> Iterator[str]:
    """objcopy's option for each new symbol."""
    functions = _functions()
    taken = {symbol for symbol, _ in functions}
    text = int(
        re.findall(r"(0x\w+) - 0x\w+ is \.text$", gdb.execute("info files", to_string=True), re.MULTILINE)[0], 16
    )
    ours = [(symbol, address) for symbol, address in functions if "flagstone_" in symbol]
    # The kernel has a kmem_cache_init_late of its own.
    for name, file, function in (alias for alias in _aliases() if alias[0] not in taken):
        pattern = _mangled(file, function)
        for address in (address for symbol, address in ours if function in symbol and pattern.fullmatch(symbol)):
            yield f"--add-symbol={name}=.text:{_after_arguments(address) - text:#x},global,function"


def load(elf: str, copy: str) -> None:
    """Has gdb read an unoptimised kernel, by way of a copy with Linux's names in it."""
    gdb.execute(f'file -readnever "{elf}"', to_string=True)
    options = Path(f"{copy}.options")
    options.write_text("\n".join(_symbols()), encoding="utf-8")
    objcopy = ["bash", "-c", 'source scripts/env.sh && objcopy "$@"', "objcopy"]
    subprocess.run([*objcopy, f"@{options}", elf, copy], cwd=paths.ROOT, check=True)
    gdb.execute(f'with confirm off -- file "{copy}"')
