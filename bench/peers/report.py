"""Turns what was measured into tables and a chart."""

import math
import statistics
from dataclasses import dataclass, replace
from typing import Any

# By "system/nodes/part/workload/clients": its rows, CPU seconds and memory. Under "fio": the disk's limits.
Results = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Line:
    """A row of the comparison: what is measured, and the target for it."""

    title: str
    workload: str
    operation: str
    target: float
    unit: str = "a second"
    systems: tuple[str, str] = ("Tarn", "Hdfs")
    part: str = "usual"

    def values(self, results: Results, system: str, nodes: int) -> list[float]:
        """One for each round after the warm-up."""
        result = results.get(f"{system}/{nodes}/{self.part}/{self.workload}", {})
        if self.operation in result:
            value = result[self.operation]
            return value if isinstance(value, list) else [value]
        rows = [row for row in result.get("rows", []) if row["operation"] == self.operation]
        return [self.value(row) for row in rows[1:] or rows]

    def value(self, row: dict[str, float]) -> float:
        if self.unit.startswith("ms"):
            return row[f"{self.unit.split()[-1]}_ms"]
        return (row["bytes"] / 2**20 if self.unit == "MiB/s" else row["count"]) / row["seconds"]

    def ratio(self, results: Results, nodes: int) -> float | None:
        """Above 1 if Tarn is ahead."""
        own, peer = (self.values(results, system, nodes) for system in self.systems)
        if not own or not peer:
            return None
        ratio = statistics.median(own) / statistics.median(peer)
        return ratio if self.unit in ["a second", "MiB/s"] else 1 / ratio

    def verdict(self, results: Results, nodes: int, ratio: float) -> str:
        target = f"{self.target:g}"
        is_met = ratio >= self.target
        if self.operation == "write":
            floor = 0.8 * results["fio"]["mebibytes"] / nodes
            target += f" or {floor:.0f} MiB/s"
            is_met |= statistics.median(self.values(results, "Tarn", nodes)) >= floor
        return f"{target}, {'met' if is_met else 'missed'}"


S3 = ("TarnS3", "SeaweedFs")
LINES = [
    *(Line(name, "names/32", name, 2) for name in ["create", "mkdir", "rename", "delete", "stat", "open"]),
    Line("list 100,000 files", "list/32", "list", 2, "ms at p50"),
    *(Line(f"{name} 8 KiB", "small/32", name, 3) for name in ["put", "get"]),
    *(Line(f"{name} 8 KiB by S3, beside SeaweedFS", "small/32", name, 3, systems=S3) for name in ["put", "get"]),
    Line("append 1 KiB, 1 writer", "append/1", "append", 1, "ms at p99"),
    Line("append 1 KiB, 64 writers", "append/64", "append", 3),
    Line("write a large file", "large/16", "write", 1.2, "MiB/s"),
    Line("read it", "large/16", "read", 1, "MiB/s"),
    Line("read 64 KiB at random", "large/16", "random", 1.5),
    Line("memory with 1,000,000 files", "list/32", "peak_mebibytes", 4, "MiB", part="million"),
    Line("restart with them, to the first answer", "list/32", "restart_seconds", 4, "s", part="million"),
]
# With targets in milliseconds.
LATENCIES = [
    Line(name, workload, name, target, "ms at p99", part="alone")
    for workload, names, target in [
        ("names/1", ["stat", "open"], 1),
        ("small/1", ["get"], 1),
        ("names/1", ["create", "mkdir", "rename", "delete"], 10),
    ]
    for name in names
]


def cell(values: list[float]) -> str:
    if not values:
        return ""
    median = statistics.median(values)
    spread = f" ±{(max(values) - min(values)) / 2 / median:.0%}" if len(values) > 1 else ""
    return f"{median:,.{0 if median >= 100 else 2}f}{spread}"


def table(heading: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows])


def ratios(results: Results, nodes: int, shape: str) -> str:
    rows = []
    for line in LINES:
        if ratio := line.ratio(results, nodes):
            systems = [*line.systems, "" if line.systems == S3 else "HdfsUnsynced"]
            own, peer, unsynced = (cell(line.values(results, system, nodes)) for system in systems)
            verdict = line.verdict(results, nodes, ratio)
            rows.append([line.title, line.unit, own, peer, f"{ratio:.2f}", verdict, unsynced])
    return table([shape, "Unit", "Tarn", "Peer", "Ratio", "Target", "HDFS without fsync"], rows)


def latencies(results: Results) -> str:
    rows = []
    for line in LATENCIES:
        if tail := line.values(results, "Tarn", 3):
            middle = replace(line, unit="ms at p50").values(results, "Tarn", 3)
            verdict = f"{line.target:g}, {'met' if statistics.median(tail) < line.target else 'missed'}"
            rows.append([line.title, cell(middle), cell(tail), verdict])
    return table(["One client, three nodes", "p50, ms", "p99, ms", "Target"], rows)


def growth(results: Results) -> str:
    def change(line: Line, nodes: int) -> str:
        part = {"list/32": "million", "large/16": "huge"}.get(line.workload, "tenfold")
        usual, tenfold = (each.values(results, line.systems[0], nodes) for each in [line, replace(line, part=part)])
        if not usual or not tenfold:
            return ""
        factor = tenfold[0] / statistics.median(usual) / (10 if line.operation == "list" else 1)
        return f"{cell(tenfold)} ({1 / factor if line.unit.startswith('ms') else factor:.2f})"

    rows = [[line.title, line.unit, change(line, 1), change(line, 3)] for line in LINES if line.part == "usual"]
    return table(["Ten times as much", "Unit", "One node", "Three nodes"], rows)


def costs(results: Results) -> str:
    def cost(system: str, nodes: int, workload: str) -> str:
        result = results.get(f"{system}/{nodes}/usual/{workload}")
        return f"{result['cpu_seconds']:.0f} s, {result['peak_mebibytes']:,} MiB" if result else ""

    sides = [(system, nodes) for nodes in [1, 3] for system in ["Tarn", "Hdfs"]]
    workloads = dict.fromkeys(line.workload for line in LINES)
    rows = [[workload, *(cost(*side, workload) for side in sides)] for workload in workloads]
    return table(["Workload/clients", "Tarn, one node", "HDFS", "Tarn, three nodes", "HDFS"], rows)


def tables(results: Results) -> list[str]:
    disk = "fio: {mebibytes:.0f} MiB/s in synced writes of 4 MiB; {sync_us:.0f} µs to sync 1 KiB"
    shapes = [ratios(results, 1, "One node"), ratios(results, 3, "Three nodes")]
    return [disk.format(**results["fio"]), *shapes, latencies(results), growth(results), costs(results)]


def chart(results: Results) -> str:
    """Bars from parity, on a logarithmic scale."""

    def place(ratio: float) -> int:
        return round(440 + 60 * math.log2(ratio))

    height = 60 + 26 * len(LINES)
    parts = [f'<rect width="800" height="{height}" fill="white"/>']
    for ratio in [1 / 4, 1 / 2, 1, 2, 4, 8, 16]:
        parts.append(f'<path d="M{place(ratio)} 42V{height - 8}" stroke="{"#333" if ratio == 1 else "#ddd"}"/>')
        parts.append(f'<text x="{place(ratio)}" y="38" text-anchor="middle">{ratio:g}x</text>')
    for index, (nodes, label, colour) in enumerate([(1, "one node", "#2b7bba"), (3, "three nodes", "#e08a1e")]):
        parts.append(f'<text x="{420 + 110 * index}" y="18" fill="{colour}">■ {label}</text>')
        for row, line in enumerate(LINES):
            if measured := line.ratio(results, nodes):
                top = 53 + 26 * row + 10 * index
                parts.append(f'<path d="M{place(1)} {top}H{place(measured)}" stroke="{colour}" stroke-width="9"/>')
    parts.append('<text x="10" y="18" font-weight="bold">Tarn against its peer; the mark is the target</text>')
    for row, line in enumerate(LINES):
        parts.append(f'<text x="10" y="{62 + 26 * row}">{line.title}</text>')
        parts.append(f'<path d="M{place(line.target)} {47 + 26 * row}v22" stroke="#b00" stroke-width="2"/>')
    root = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 {height}" font-family="sans-serif" font-size="13">'
    )
    return "\n".join([root, *parts, "</svg>\n"])
