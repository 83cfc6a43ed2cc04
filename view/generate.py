"""generate.py PAGE ALLOCATORS: runs the kernel, and writes what it saw as one HTML file.

It reads SCRIPT, CMD, TRACE and ALLOCATOR, and passes the other variables of make on to QEMU.
"""

import base64
import gzip
import json
import os
import re
import sys
from pathlib import Path

from record import Json, Refusal, record_script, record_trace

HERE = Path(__file__).resolve().parent
MOST_BYTES = 10_000_000


def record(allocators: list[str]) -> Json:
    """Runs whichever input was given."""
    script, commands, trace = (os.environ.get(name, "") for name in ("SCRIPT", "CMD", "TRACE"))
    if sum(map(bool, (script, commands, trace))) > 1:
        raise Refusal("give only one of SCRIPT, CMD and TRACE")
    if trace:
        return {"kind": "trace", "title": Path(trace).name, **record_trace()}
    if commands:
        return {"kind": "script", "title": "commands", **record_script(commands, allocators)}
    path = Path(script) if script else HERE / "sample.txt"
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise Refusal(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise Refusal(f"{path}: a script must be UTF-8 text") from None
    return {"kind": "script", "title": path.name, **record_script(text, allocators)}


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


def main() -> None:
    out, allocators = Path(sys.argv[1]), sys.argv[2].split()
    # A page from an earlier run must not pass for this one's.
    out.unlink(missing_ok=True)
    html = page({"allocator": os.environ.get("ALLOCATOR") or allocators[0], **record(allocators)})
    if len(html) > MOST_BYTES:
        raise Refusal(f"the page would have {len(html):,} bytes, and the limit is {MOST_BYTES:,}; shorten the script")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(html)
    print(f"view: wrote {os.path.relpath(out)} ({len(html) // 1000} kB); open it in a browser", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except Refusal as refusal:
        sys.exit(f"view: {refusal}")
    except KeyboardInterrupt:
        sys.exit(130)
