"""Replaying $TRACE on each allocator. page/types.d.ts describes the result."""

import json
import re
import sys
import tempfile

from booting import SCRIPTS, SNAPSHOT, Boot, Json, Refusal, lines_of


def replay(boot: Boot) -> tuple[str, list[Json]]:
    """The trace's own counts, and each allocator's figures and moments."""
    runs: dict[str, Json] = {}
    counts = last = ""
    with tempfile.TemporaryDirectory() as folder:
        variables = {"REPLAY_OUT": folder, "REPLAY_SNAPSHOTS": "1", "APPEND": boot.parameters(), "AGAINST": ""}
        for line in lines_of([str(SCRIPTS / "replay")], variables):
            boot.hear(line)
            if snapshot := SNAPSHOT.fullmatch(line):
                moment = json.loads(snapshot[1])
                runs[moment["name"]]["moments"].append(moment)
            elif line.startswith("events="):
                counts = line
            elif line.startswith("allocator="):
                # These come before the moments, so a replay that is tried again with more memory starts afresh.
                figures = dict(word.split("=") for word in line.split())
                allocator = figures.pop("allocator")
                runs[allocator] = {"figures": figures, "moments": []}
            elif re.match(r"error: |\[.*(warning|replay): ", line):
                print(line, file=sys.stderr)
            last = line
    if last != "exit 0":
        raise Refusal("the replay failed")
    return counts, [{**boot.run(allocator), **run} for allocator, run in runs.items()]


def record_trace(againsts: list[str]) -> Json:
    """Replays the trace for each side of the comparison. An allocator's runs come one after the other."""
    counts, sides = zip(*(replay(Boot(against)) for against in againsts), strict=True)
    return {"counts": counts[0], "runs": [run for twins in zip(*sides, strict=True) for run in twins]}
