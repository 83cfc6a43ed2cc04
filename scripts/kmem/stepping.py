"""`step` and `next` that stop in the allocator, and not in its plumbing.

gdb's `skip` steps over a function and all that it calls, so it serves only for those that are given no closure. The
others, such as the one that masks interrupts, call back into the allocator. A step that ends in one of them goes on.
"""

import re
from collections.abc import Iterator

import gdb

from . import paths
from .frames import short_name

#: A part of a function's name that has no `{closure` in it. gdb's patterns have no way to say "not".
NO_CLOSURE = r"([^{]|[{][^c])*"

STEPPED, QUIET = "It stopped after being stepped.", "suppress-cli-notifications"

#: The command that is running, if it is `step` or `next`, and the frame that it began in.
_running: tuple[str, gdb.Frame] | None = None
_hidden = True


def _is_plumbing(frame: gdb.Frame) -> bool:
    source, name = frame.find_sal().symtab, short_name(frame.name() or "")
    if source is None:
        return False
    functions = (paths.ANYWHERE, paths.PLUMBING.get(source.filename, paths.ANYWHERE))
    return bool(re.search(rf"^({paths.OTHER_CRATES})::|::({'|'.join(functions)})\b", name))


def _reason() -> str:
    """Why the kernel has stopped, in gdb's words."""
    lines = gdb.execute("info program", to_string=True).splitlines()
    return " ".join(line for line in lines if line.startswith("It stopped"))


def _print_stop(start: gdb.Frame) -> None:
    """What gdb prints after a step, but with the function's short name."""
    if _reason() != STEPPED:
        gdb.write(f"{_reason()}\n")
    if gdb.newest_frame() != start:
        gdb.write(gdb.execute("backtrace 1", to_string=True).splitlines()[0].removeprefix("#0  ") + "\n")
    gdb.write(gdb.execute("frame", to_string=True).splitlines()[-1] + "\n")
    gdb.execute("display")


def begin(command: str) -> None:
    """Notes that the user has asked for a step."""
    global _running
    _running = (command, gdb.newest_frame()) if _hidden and gdb.selected_thread() else None


def go_on() -> None:
    """Repeats a step until it has left the plumbing, and prints only where it ends."""
    global _running
    running, _running = _running, None
    if running is None or _reason() != STEPPED:
        return
    command, start = running
    # This is for the stop that gdb is about to print. It drops that one if its hook has moved on.
    gdb.set_parameter(QUIET, True)
    while _reason() == STEPPED and _is_plumbing(gdb.newest_frame()):
        gdb.set_parameter(QUIET, True)
        gdb.execute(command)
    _print_stop(start)


def _speak_again(_: gdb.StopEvent | gdb.ExitedEvent) -> None:
    """gdb calls this after it has printed a stop, or would have."""
    gdb.set_parameter(QUIET, False)


def plumbing(argument: str) -> Iterator[str]:
    """Have step enter core, the locks, the cells and the masking of interrupts, or not: kmem plumbing show|hide."""
    global _hidden
    if argument not in ("show", "hide"):
        raise gdb.GdbError("the form is: kmem plumbing show|hide")
    _hidden = argument == "hide"
    gdb.execute(f"skip {'enable' if _hidden else 'disable'}")
    gdb.execute(f"{'enable' if _hidden else 'disable'} frame-filter global kmem-no-masking")
    yield f"step {'passes through' if _hidden else 'stops in'} the plumbing"


def register() -> None:
    """Gives gdb its first skips."""
    gdb.events.stop.connect(_speak_again)
    gdb.events.exited.connect(_speak_again)
    gdb.execute(f"skip -rfunction ^({paths.OTHER_CRATES})::{NO_CLOSURE}$", to_string=True)
    gdb.execute(f"skip -rfunction ::({paths.ANYWHERE})(<|$)", to_string=True)
    for file, functions in paths.PLUMBING.items():
        gdb.execute(f"skip -file {file} -rfunction ^{NO_CLOSURE}::({functions})(<{NO_CLOSURE})?$", to_string=True)
