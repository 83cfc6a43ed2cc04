"""Turns the benchmark's `bench`, `memory` and `burst` lines into tables, with our ratio to the best of the others."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

PAGE_SIZE = 4096
#: What the name of an allocator starts with when its figures are Linux's.
LINUX = "linux-"


@dataclass
class Costs:
    """The figures in one unit, as they were printed. Allocators and workloads keep their first order."""

    by_allocator: dict[str, dict[str, str]] = field(default_factory=dict)
    workloads: list[str] = field(default_factory=list)

    def add(self, allocator: str, workload: str, figure: str) -> None:
        """Notes a figure."""
        self.by_allocator.setdefault(allocator, {})[workload] = figure
        if workload not in self.workloads:
            self.workloads.append(workload)

    def get(self, allocator: str, workload: str) -> str:
        """A figure, or a blank."""
        return self.by_allocator.get(allocator, {}).get(workload, "")

    def best(self, allocators: Iterable[str], workload: str) -> str:
        """The lowest figure that any of some allocators has, or a blank."""
        return min(filter(None, (self.get(name, workload) for name in allocators)), key=float, default="")


@dataclass
class Peak:
    """An allocator's memory at the peak of churn."""

    allocator: str
    asked_bytes: int
    held_pages: int


@dataclass
class Results:
    """All that the benchmark printed."""

    instructions: Costs = field(default_factory=Costs)
    nanoseconds: Costs = field(default_factory=Costs)
    peaks: list[Peak] = field(default_factory=list)
    bursts: list[dict[str, str]] = field(default_factory=list)

    def read(self, line: str) -> None:
        """Takes the figures of one line, if it has any."""
        kind, _, rest = line.strip().partition(" ")
        words = {key: value for key, _, value in (word.partition("=") for word in rest.split())}
        if kind == "memory":
            self.peaks.append(Peak(words["allocator"], int(words["asked_bytes"]), int(words["held_pages"])))
        elif kind == "burst":
            self.bursts.append(words)
        elif kind == "bench" and "instructions" in words:
            self.instructions.add(words["allocator"], words["workload"], words["instructions"])
        elif kind == "bench":
            self.nanoseconds.add(words["allocator"], words["workload"], words["nanoseconds"])


def ratio(ours: str, theirs: str) -> str:
    """One figure over another, or a blank if either is."""
    return f"{float(ours) / float(theirs):.2f}" if ours and theirs else ""


def beside_peers(title: str, costs: Costs, ours: list[str]) -> Iterator[str]:
    """A row for each workload, and a column for each allocator but Linux's."""
    if not costs.workloads:
        return
    columns = [name for name in costs.by_allocator if not name.startswith(LINUX)]
    peers = [name for name in columns if name not in ours]
    yield f"\n{title}"
    yield f"{'':20}" + "".join(f"{name:>8.7}" for name in columns) + f"{'best/peer':>12}"
    for workload in costs.workloads:
        figures = "".join(f"{costs.get(name, workload):>8}" for name in columns)
        yield f"{workload:20}{figures}{ratio(costs.best(ours, workload), costs.best(peers, workload)):>12}"


def memory(peaks: list[Peak]) -> Iterator[str]:
    """A row for each allocator."""
    if not peaks:
        return
    yield "\nMemory at the peak of churn"
    yield f"{'':24}{'bytes asked':>12}{'pages held':>12}{'held/asked':>12}"
    for peak in peaks:
        overhead = peak.held_pages * PAGE_SIZE / peak.asked_bytes
        yield f"{peak.allocator:24}{peak.asked_bytes:12}{peak.held_pages:12}{overhead:12.2f}"


def bursts(rows: list[dict[str, str]]) -> Iterator[str]:
    """A row for each allocator."""
    if not rows:
        return
    columns = {"first_peak": "first burst", "kept": "once freed", "second_peak": "second", "reaped": "reaped"}
    yield "\nPages held through two bursts of 8 MiB, and after three rounds of reaping"
    yield f"{'':24}" + "".join(f"{title:>12}" for title in columns.values())
    yield from (f"{row['allocator']:24}" + "".join(f"{row[key]:>12}" for key in columns) for row in rows)


def beside_linux(costs: Costs, ours: list[str]) -> Iterator[str]:
    """Three columns for each of our allocators that there are figures of Linux's for."""
    compared = [name for name in ours if LINUX + name in costs.by_allocator]
    if not compared:
        return
    yield "\nBeside Linux"
    yield f"{'':14}" + "".join(f"{name:>8}{'Linux':>7}{'ratio':>7}" for name in compared)
    for workload in costs.workloads:
        pairs = [(costs.get(name, workload), costs.get(LINUX + name, workload)) for name in compared]
        if any(linux for _, linux in pairs):
            yield f"{workload:14}" + "".join(f"{our:>8}{linux:>7}{ratio(our, linux):>7}" for our, linux in pairs)


def main() -> None:
    """Prints the tables for the files that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ours", type=str.split, help="the names of our allocators, as one argument")
    parser.add_argument("files", type=Path, nargs="+")
    arguments = parser.parse_args()

    results = Results()
    for file in arguments.files:
        for line in file.read_text(errors="replace").splitlines():
            results.read(line)

    pair = "for an allocation and its free"
    for line in (
        *beside_peers(f"Instructions {pair}", results.instructions, arguments.ours),
        *beside_peers(f"Nanoseconds of QEMU's wall time {pair}", results.nanoseconds, arguments.ours),
        *memory(results.peaks),
        *bursts(results.bursts),
        *beside_linux(results.instructions, arguments.ours),
    ):
        print(line)


if __name__ == "__main__":
    main()
