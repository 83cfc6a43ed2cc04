"""What gdb sources: it sets gdb up for the kernel, and adds the kmem commands."""

import sys
from collections.abc import Callable
from pathlib import Path

import gdb

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from kmem import commands, early, frames, linux, printers, stepping, stops

#: What is called before a command, or whenever the kernel stops.
HOOKS: dict[str, list[Callable[[], None]]] = {
    "continue": [early.load_if_wanted],
    "step": [lambda: stepping.begin("step")],
    "next": [lambda: stepping.begin("next")],
    "stop": [early.load_if_wanted, stepping.go_on],
}

# Code is read from the file, since its addresses mean nothing until the MMU is on.
gdb.execute("set trust-readonly-sections on")
gdb.execute("set breakpoint pending off")
# In Rust, gdb has to call the program's malloc for a string, so $kmem("…") could not be typed. C++ has Rust's paths.
gdb.execute("set language c++")
commands.register(stops.watch, stops.break_, stepping.plumbing)
linux.Kmem()
frames.register()
printers.register()
stepping.register()
for command in HOOKS:
    gdb.execute(f"define hook-{command}\npython for hook in HOOKS['{command}']: hook()\nend")
