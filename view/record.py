"""Running the kernel, and sorting what it prints into steps. page/types.d.ts describes the result."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SCRIPTS = Path(__file__).resolve().parent.parent / "scripts"
MOST_COMMANDS = 2000
MOST_SECONDS = 900

# How many lines are kept of what one command prints, and how many bug reports.
MOST_LINES = 60
MOST_REPORTS = 3

SNAPSHOT = re.compile(r'snapshot (\{"part":.*\})')
SENTENCE = re.compile(r"(buddy|reap|reclaim|shrink|destroy|tune|\w*alloc\w*|\w*free\w*)( \S+)?: .*")
PROMPTS = re.compile(r"^(?:(?:flagstone>|>|\$ )\s*)*")
BAD_PARAMETER = re.compile(r"warning: (unknown kernel parameter|bad value).*")


class Refusal(Exception):
    """Why there will be no page."""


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


def parse_script(text: str) -> list[Json]:
    """Cuts a script up as the monitor does. Each command gets the comments before it and on its line."""
    if any(ord(c) < 0xA0 and not (c.isprintable() or c in "\t\n\v\f\r\x85") for c in text):
        raise Refusal("the script has control characters, and so is not UTF-8 text")
    commands, comments = [], []
    for line in re.split("[\r\n]", text):
        code, _, comment = line.partition("#")
        comments.append(comment.strip())
        for command in filter(None, (PROMPTS.sub("", piece.strip()) for piece in code.split(";"))):
            commands.append({"text": command, "comment": " ".join(filter(None, comments))})
            comments = []
    if not 0 < len(commands) <= MOST_COMMANDS:
        raise Refusal(f"the script has {len(commands):,} commands, and a view takes from 1 to {MOST_COMMANDS:,}")
    return commands


class Step:
    """What one command printed, and the parts of the state that it changed."""

    def __init__(self, allocator: str) -> None:
        self.lacks = f": {allocator} has no "
        self.status = "done"
        self.lines: list[tuple[str, str]] = []
        self.omitted = 0
        self.reports = 0
        self.in_report = False
        self.parts: dict[str, Json] = {}

    def add(self, line: str) -> None:
        """Keeps a line with its kind, or else counts it. An error is always kept."""
        self.reports += line.startswith("BUG ")
        self.in_report = line.startswith("BUG ") or (self.in_report and line.startswith(" "))
        if self.in_report:
            kind, self.status, is_kept = "report", "bug", self.reports <= MOST_REPORTS
        elif line.startswith("error: "):
            kind, is_kept = "lacks" if self.lacks in line.lower() else "error", True
            self.status = "bug" if self.reports else kind
        else:
            kind, is_kept = "sentence" if SENTENCE.fullmatch(line) else "output", len(self.lines) < MOST_LINES
        if is_kept:
            self.lines.append((kind, line))
        else:
            self.omitted += 1

    def json(self) -> Json:
        return {"status": self.status, "lines": self.lines, "omitted": self.omitted, "parts": self.parts}


def read_steps(allocator: str, commands: list[str], lines: Iterable[str]) -> list[Json]:
    """The state at the start, and then a step for each command. A snapshot ends each."""
    steps, step, echoes = [], Step(allocator), {"> snapshot"}
    latest: dict[str, Json] = {}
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
        elif bad := BAD_PARAMETER.search(line):
            raise Refusal(f"APPEND was not understood: {bad[0]}")
        else:
            step.lines = [*step.lines[-9:], ("output", line)]
    if not steps:
        raise Refusal("\n".join([f"{allocator} did not start", *(line for _, line in step.lines)]))
    if steps[0].parts["machine"]["allocator"] != allocator:
        raise Refusal("APPEND cannot choose the allocator, since the view runs them all")
    steps[0].lines = []
    # A crash or a poweroff leaves the rest of the script undone.
    while len(steps) <= len(commands):
        step.status = "stopped"
        steps.append(step)
        step = Step(allocator)
    return [step.json() for step in steps]


def record_script(text: str, allocators: list[str]) -> Json:
    """Runs a script on each allocator, with a snapshot after each command."""
    commands = parse_script(text)
    texts = [command["text"] for command in commands]
    if any(re.match(r"(cpu=\S*\s+)?snapshot(\s|$)", text) for text in texts):
        raise Refusal("the view takes the snapshots itself; leave that command out")
    built = subprocess.run([SCRIPTS / "image"], stdout=subprocess.PIPE, text=True, check=False)
    if built.returncode:
        raise Refusal("the kernel could not be built")
    runs = []
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as script:
        print("explain on", "snapshot", *(f"{text}\nsnapshot" for text in texts), sep="\n", file=script, flush=True)
        # With no reaper on the timer, nothing moves unless a command moves it.
        append = f"selftest=0 slab_reap=0 loglevel=warn {os.environ.get('APPEND', '')}"
        for allocator in allocators:
            print(f"view: running {len(texts)} commands on {allocator}", file=sys.stderr)
            image = Path(built.stdout.strip()).with_name(f"Image-{allocator}")
            lines = lines_of([str(SCRIPTS / "qemu"), str(image)], {"APPEND": append, "SCRIPT": script.name, "CMD": ""})
            runs.append({"allocator": allocator, "steps": read_steps(allocator, texts, lines)})
    return {"commands": commands, "runs": runs}


def record_trace() -> Json:
    """Replays $TRACE, and gathers each allocator's moments."""
    moments: dict[str, list[Json]] = {}
    last = ""
    with tempfile.TemporaryDirectory() as folder:
        for line in lines_of([str(SCRIPTS / "replay")], {"REPLAY_OUT": folder, "REPLAY_SNAPSHOTS": "1", "AGAINST": ""}):
            if snapshot := SNAPSHOT.fullmatch(line):
                moment = json.loads(snapshot[1])
                # A replay that is tried again with more memory starts afresh.
                if moment["events"] == 0:
                    moments[moment["name"]] = []
                moments[moment["name"]].append(moment)
            elif bad := BAD_PARAMETER.search(line):
                raise Refusal(f"APPEND was not understood: {bad[0]}")
            elif re.match(r"error: |\[.*(warning|replay): ", line):
                print(line, file=sys.stderr)
            last = line
    if last != "exit 0":
        raise Refusal("the replay failed")
    return {"runs": [{"allocator": allocator, "moments": each} for allocator, each in moments.items()]}
