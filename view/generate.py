"""generate.py PAGE ALLOCATORS: runs the kernel, and writes what it saw as one HTML file.

It reads SCRIPT, CMD, TRACE, AGAINST and ALLOCATOR, and passes the other variables of make on to QEMU.
"""

import base64
import gzip
import json
import os
import re
import sys
from pathlib import Path

from booting import Json, Refusal
from record_script import record_script
from record_trace import record_trace

HERE = Path(__file__).resolve().parent
MOST_BYTES = 10_000_000

# The variables that change what the kernel does, and that a reader of the page must therefore know.
SETTINGS = ("BOARD", "CPU", "SMP", "MEM", "NUMA", "APPEND", "AGAINST")


def record(allocators: list[str]) -> Json:
    """Runs whichever input was given."""
    script, commands, trace = (os.environ.get(name, "") for name in ("SCRIPT", "CMD", "TRACE"))
    if sum(map(bool, (script, commands, trace))) > 1:
        raise Refusal("give only one of SCRIPT, CMD and TRACE")
    against = os.environ.get("AGAINST", "").strip()
    againsts = ["", against] if against else [""]
    if trace:
        return {"kind": "trace", "title": Path(trace).name, **record_trace(againsts)}
    if commands:
        return {"kind": "script", "title": "commands", **record_script(commands, allocators, againsts)}
    path = Path(script) if script else HERE / "sample.txt"
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise Refusal(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise Refusal(f"{path}: a script must be UTF-8 text") from None
    return {"kind": "script", "title": path.name, **record_script(text, allocators, againsts)}


def page(film: Json) -> bytes:
    """The template, with its styles, its scripts and the film inside it."""
    folder = HERE / "page"
    html = (folder / "index.html").read_text("utf-8")

    def inline(tag: str, name: str) -> str:
        return f"<{tag}>\n{(folder / name).read_text('utf-8')}</{tag}>"

    html = re.sub(r'<link rel="stylesheet" href="(.*?)" />', lambda link: inline("style", link[1]), html)
    html = re.sub(r'<script src="(.*?)"></script>', lambda script: inline("script", script[1]), html)
    # One step is much like the next, so this is small. And nothing in base64 can end an element.
    packed = base64.b64encode(gzip.compress(json.dumps(film, separators=(",", ":")).encode(), mtime=0)).decode()
    return html.replace('id="film">', f'id="film">{packed}').encode()


def write(out: Path, allocators: list[str]) -> None:
    """Replaces the page, once the new one is whole."""
    settings = [f"{name}={os.environ[name]}" for name in SETTINGS if os.environ.get(name)]
    html = page({"allocator": os.environ.get("ALLOCATOR", ""), "settings": settings, **record(allocators)})
    if len(html) > MOST_BYTES:
        raise Refusal(f"the page would have {len(html):,} bytes, and the limit is {MOST_BYTES:,}; shorten the script")
    out.parent.mkdir(parents=True, exist_ok=True)
    unfinished = out.with_suffix(".part")
    unfinished.write_bytes(html)
    unfinished.replace(out)
    print(f"view: wrote {os.path.relpath(out)} ({len(html) // 1000} kB); open it in a browser", file=sys.stderr)


def main() -> None:
    out = Path(sys.argv[1])
    try:
        write(out, sys.argv[2].split())
    except Refusal as refusal:
        # The old page must not pass for this run's.
        kept = f"\nview: {os.path.relpath(out)} is still the page of an earlier run" if out.exists() else ""
        sys.exit(f"view: {refusal}{kept}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
