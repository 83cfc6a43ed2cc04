"""Running a script on each allocator. page/types.d.ts describes the result."""

import re
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

from booting import SCRIPTS, Boot, Json, Refusal, lines_of
from steps import read_steps

MOST_COMMANDS = 2000

PROMPTS = re.compile(r"^(?:(?:flagstone>|>|\$ )\s*)*")


def parse_script(text: str) -> tuple[list[Json], str]:
    """Cuts a script up as the monitor does.

    Each command gets the comments before it and on its line. Those that are left come second, as the closing caption.
    """
    if any(ord(c) < 0xA0 and not (c.isprintable() or c in "\t\n\v\f\r\x85") for c in text):
        raise Refusal("the script has control characters, and so is not UTF-8 text")
    commands: list[Json] = []
    comments: list[str] = []
    for line in re.split("[\r\n]", text):
        code, _, comment = line.partition("#")
        comments += filter(None, [comment.strip()])
        for command in filter(None, (PROMPTS.sub("", piece.strip()) for piece in code.split(";"))):
            # The core may come before the verb.
            words = [word for word in command.split() if not word.startswith("cpu=")]
            if words[:1] == ["snapshot"]:
                raise Refusal("the view takes the snapshots itself; leave that command out")
            commands.append({"text": command, "arguments": words[1:], "comment": " ".join(comments)})
            comments = []
    if not 0 < len(commands) <= MOST_COMMANDS:
        raise Refusal(f"the script has {len(commands):,} commands, and a view takes from 1 to {MOST_COMMANDS:,}")
    return commands, " ".join(comments)


def record_script(text: str, allocators: list[str], againsts: list[str]) -> Json:
    """Runs a script on each allocator, with a snapshot after each command."""
    commands, closing = parse_script(text)
    texts = [command["text"] for command in commands]
    built = subprocess.run([SCRIPTS / "image"], stdout=subprocess.PIPE, text=True, check=False)
    if built.returncode:
        raise Refusal("the kernel could not be built")
    runs = []
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as script:
        print("explain on", "snapshot", *(f"{text}\nsnapshot" for text in texts), sep="\n", file=script, flush=True)
        for allocator, against in product(allocators, againsts):
            print(f"view: running {len(texts)} commands on {allocator} {against}".rstrip(), file=sys.stderr)
            boot, image = Boot(against), Path(built.stdout.strip()).with_name(f"Image-{allocator}")
            # With no reaper on the timer, nothing moves unless a command moves it.
            variables = {"APPEND": f"selftest=0 slab_reap=0 {boot.parameters()}", "SCRIPT": script.name, "CMD": ""}
            steps = read_steps(boot, allocator, texts, lines_of([str(SCRIPTS / "qemu"), str(image)], variables))
            runs.append({**boot.run(allocator), "steps": steps})
    return {"commands": commands, "closing": closing, "runs": runs}
