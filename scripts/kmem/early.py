"""Symbols for the code that runs before the MMU is on, at the address where it was loaded.

They are loaded only when needed, since they give every breakpoint a second location.
"""

import gdb

#: Where QEMU loads the image. `set $load = ADDRESS` says otherwise.
LOAD_ADDRESS = 0x4020_0000
EARLY = ("_start", "_entry", "enter_el1", "invalidate_bss", "enable_mmu", "map_image", "entry.rs")

_loaded = False


def _load_address() -> int:
    chosen = gdb.convenience_variable("load")
    return LOAD_ADDRESS if chosen is None else int(chosen)


def load() -> None:
    """Adds the kernel's text a second time, at its physical address."""
    global _loaded
    if not _loaded:
        _loaded = True
        elf = gdb.objfiles()[0].filename
        gdb.execute(f'with confirm off -- add-symbol-file "{elf}" -s .text {_load_address():#x}', to_string=True)


def load_if_wanted() -> None:
    """Loads them if a breakpoint is on early code, or a core has stopped in it."""
    wanted = any(name in (point.location or "") for point in gdb.breakpoints() for name in EARLY)
    stopped = gdb.selected_thread() is not None and 0 <= gdb.selected_frame().pc() - _load_address() < 16 << 20
    if wanted or stopped:
        load()
