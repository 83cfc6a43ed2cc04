"""What gdb sources: it sets gdb up for the kernel, and adds the kmem commands."""

import sys
from pathlib import Path

import gdb

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from kmem import commands, early, frames, printers, stops

# Code is read from the file, since its addresses mean nothing until the MMU is on.
gdb.execute("set trust-readonly-sections on")
gdb.execute("set breakpoint pending off")
commands.register(stops.watch, stops.break_)
early.register()
frames.register()
printers.register()
