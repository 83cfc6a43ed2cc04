"""Sorting what the kernel prints for a script into steps."""

import json
import re
from collections import deque
from collections.abc import Iterable

from booting import LOG, SNAPSHOT, Boot, Json, Refusal

# How many lines of each kind are kept from the start of what one command prints, and from its end.
FIRST_LINES = 50
LAST_LINES = 10
MOST_REPORTS = 3

SENTENCE = re.compile(r"(buddy|reap|reclaim|shrink|destroy|tune|\w*alloc\w*|\w*free\w*)( \S+)?: .*")


class Excerpt:
    """The start and the end of some lines. The end is where a command gives its result or its totals."""

    def __init__(self) -> None:
        self.first: list[str] = []
        self.last: deque[str] = deque(maxlen=LAST_LINES)
        self.count = 0

    def add(self, line: str) -> None:
        (self.first if len(self.first) < FIRST_LINES else self.last).append(line)
        self.count += 1

    def json(self) -> list[str | int]:
        """The lines, and a count in place of those that are left out."""
        omitted = self.count - len(self.first) - len(self.last)
        return [*self.first, *([omitted] if omitted else []), *self.last]


class Step:
    """What one command printed, and the parts of the state that it changed."""

    def __init__(self, allocator: str) -> None:
        self.lacks = f": {allocator} has no "
        self.status = "done"
        # Each kind has its own limit, so that none crowds another out.
        self.said = {kind: Excerpt() for kind in ("lacks", "error", "output", "log", "sentence")}
        self.reports: list[str] = []
        self.report_count = 0
        self.in_report = False
        self.parts: dict[str, Json] = {}

    def add(self, line: str) -> None:
        if line.startswith("BUG "):
            self.status, self.in_report = "bug", True
            self.report_count += 1
            self.reports = [*self.reports, line][:MOST_REPORTS]
            return
        self.in_report &= line.startswith(" ")
        if self.in_report:
            if self.report_count <= MOST_REPORTS:
                self.reports[-1] += f"\n{line}"
        elif line.startswith("error: "):
            kind = "lacks" if self.lacks in line.lower() else "error"
            self.status = "bug" if self.reports else kind
            self.said[kind].add(line.removeprefix("error: "))
        else:
            self.said["log" if LOG.fullmatch(line) else "sentence" if SENTENCE.fullmatch(line) else "output"].add(line)

    def json(self) -> Json:
        return {
            "status": self.status,
            "said": {kind: excerpt.json() for kind, excerpt in self.said.items()},
            "reports": self.reports,
            "more_reports": self.report_count - len(self.reports),
            "parts": self.parts,
        }


def read_steps(boot: Boot, allocator: str, commands: list[str], lines: Iterable[str]) -> list[Json]:
    """The state at the start, and then a step for each command. A snapshot ends each."""
    steps, step, echoes = [], Step(allocator), {"> snapshot"}
    latest: dict[str, Json] = {}
    last_words: deque[str] = deque(maxlen=LAST_LINES)
    for line in lines:
        if snapshot := SNAPSHOT.fullmatch(line):
            part = json.loads(snapshot[1])
            if part["part"] != "end":
                key = f"{part.pop('part')} {part['name']}".rstrip()
                # The kernel may print a part that has not changed, and the page would take that for news.
                if latest.get(key) != part:
                    step.parts[key] = latest[key] = part
                continue
            steps.append(step)
            step, echoes = Step(allocator), {f"> {text}" for text in ["snapshot", *commands[len(steps) - 1 :][:1]]}
        elif line in echoes:
            echoes.remove(line)
        elif steps:
            step.add(line)
        else:
            boot.hear(line)
            last_words.append(line)
    if not steps:
        raise Refusal("\n".join([f"{allocator} did not start", *last_words]))
    if steps[0].parts["machine"]["allocator"] != allocator:
        raise Refusal("a kernel parameter cannot choose the allocator, since the view runs them all")
    # A crash or a poweroff leaves the rest of the script undone.
    while len(steps) <= len(commands):
        step.status = "stopped"
        steps.append(step)
        step = Step(allocator)
    return [step.json() for step in steps]
