"""Running the kernel with the user's parameters, and hearing what it has against them."""

import os
import re
import signal
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SCRIPTS = Path(__file__).resolve().parent.parent / "scripts"
MOST_SECONDS = 900

SNAPSHOT = re.compile(r'snapshot (\{"part":.*\})')
LOG = re.compile(r"\[ *[\d.]+ cpu\d+\] (.*)")
BAD_PARAMETER = re.compile(r"unknown kernel parameter|unknown letter|bad value")


class Refusal(Exception):
    """Why there will be no new page."""


class Boot:
    """One start of the kernel: with APPEND, and with `against` too if this is the second of a comparison."""

    def __init__(self, against: str) -> None:
        self.against = against
        self.warnings: list[str] = []

    def parameters(self) -> str:
        # Unlike loglevel=, the first word holds even if `quiet` follows, so that no warning is hidden.
        return f"ignore_loglevel {os.environ.get('APPEND', '')} {self.against}"

    def hear(self, line: str) -> None:
        """Keeps a line if it is a warning. One of a misspelt parameter is refused, since its page would mislead."""
        logged = LOG.fullmatch(line)
        if not logged or not logged[1].startswith("warning: "):
            return
        warning = logged[1].removeprefix("warning: ")
        if BAD_PARAMETER.match(warning):
            raise Refusal(f"{'AGAINST' if self.against else 'APPEND'} was not understood: {warning}")
        if warning not in self.warnings:
            self.warnings.append(warning)

    def run(self, allocator: str) -> Json:
        """What a run of either kind of film says of itself."""
        return {"allocator": allocator, "against": self.against, "warnings": self.warnings}


def lines_of(command: list[str], variables: dict[str, str]) -> Iterator[str]:
    """Runs one of the scripts, for a limited time, and gives the lines that it prints."""
    with subprocess.Popen(
        command, env=os.environ | variables, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        is_late = threading.Event()

        def stop() -> None:
            is_late.set()
            os.killpg(process.pid, signal.SIGTERM)

        timer = threading.Timer(MOST_SECONDS, stop)
        timer.start()
        try:
            for line in process.stdout or ():
                yield line.decode(errors="replace").rstrip("\r\n")
            process.wait()
        finally:
            timer.cancel()
            if process.poll() is None:
                stop()
    if is_late.is_set():
        raise Refusal(f"the kernel ran for more than {MOST_SECONDS} seconds, which is the limit")
