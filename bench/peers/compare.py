"""Runs the same workloads on Tarn and on its peers, in turn. `make bench` calls it."""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import environ
from pathlib import Path

import report
from systems import Hdfs, HdfsUnsynced, SeaweedFs, System, Tarn, TarnS3, Workload

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Run:
    """The workloads of one fresh cluster."""

    kind: type[System]
    nodes: int
    part: str
    workloads: list[Workload]

    def __str__(self) -> str:
        return f"{self.kind.__name__}/{self.nodes}/{self.part}"


def plan(large: int, room: int) -> Iterator[Run]:
    """Every run, for a large file of `large` bytes on a disk with `room` bytes free."""
    names = Workload("names", 32, 12_000)
    small = Workload("small", 32, 4000, 8 << 10)
    appends = [Workload("append", 1, 2000, 1 << 10), Workload("append", 64, 12_800, 1 << 10)]
    file = Workload("large", 16, 8000, large)

    def tenfold(*workloads: Workload) -> list[Workload]:
        return [replace(each, count=10 * each.count, rounds=1) for each in workloads]

    sides: list[type[System]] = [Tarn, Hdfs]
    for nodes in [1, 3]:
        for kind in sides:
            yield Run(kind, nodes, "usual", [names, Workload("list", 32, 100_000, rounds=1), small, *appends, file])
            yield Run(kind, nodes, "million", [Workload("list", 32, 1_000_000, rounds=1, keep=True)])
        yield Run(HdfsUnsynced, nodes, "usual", [small, *appends, file])
        yield Run(Tarn, nodes, "tenfold", tenfold(names, small, *appends))
        if 11 * large * nodes < room:
            yield Run(Tarn, nodes, "huge", [replace(file, size=10 * large, rounds=1)])
    yield Run(Tarn, 3, "alone", [replace(names, clients=1, count=1000), replace(small, clients=1, count=500)])
    yield Run(TarnS3, 1, "usual", [small])
    yield Run(SeaweedFs, 1, "usual", [small])
    yield Run(TarnS3, 1, "tenfold", tenfold(small))


def disk_limits(folder: Path) -> dict[str, float]:
    def fio(*options: str) -> str:
        command = ["fio", "--name=disk", "--rw=write", "--fdatasync=1", "--unlink=1", "--output-format=json"]
        return subprocess.check_output([*command, *options], cwd=folder, text=True)

    (large,) = json.loads(fio("--bs=4m", "--size=1g"))["jobs"]
    (small,) = json.loads(fio("--bs=1k", "--size=4m", "--fallocate=none"))["jobs"]
    return {
        "mebibytes": large["write"]["bw"] / 1024,
        "sync_us": small["sync"]["lat_ns"]["percentile"]["50.000000"] / 1000,
    }


def measure(run: Run, folder: Path, results: report.Results) -> None:
    system = run.kind(folder, run.nodes)
    folder.mkdir()
    try:
        system.start()
        for workload in run.workloads:
            key = f"{run}/{workload.name}/{workload.clients}"
            before = system.cpu_seconds()
            print(key, flush=True)
            results[key] = {
                "rows": system.load(workload),
                "cpu_seconds": system.cpu_seconds() - before,
                "peak_mebibytes": system.peak_mebibytes(),
            }
            if workload.keep:
                results[key]["restart_seconds"] = [system.restart() for _ in range(3)]
    finally:
        system.stop()
        shutil.rmtree(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for results, which are added to")
    parser.add_argument("--only", nargs="*", default=[""], metavar="RUN", help="such as Tarn/3; none only reports")
    parser.add_argument("--large", type=int, default=4096, metavar="MIB", help="the size of the large file")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the files, appends and random reads")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    saved = options.out / "results.json"
    results: report.Results = json.loads(saved.read_text()) if saved.exists() else {}
    with tempfile.TemporaryDirectory(prefix="tarn-bench-") as name:
        folder = Path(name)
        jars = f"{environ['HADOOP_JARS']}/*"
        subprocess.check_call(["javac", "-proc:none", "-cp", jars, "-d", folder / "classes", *HERE.glob("*.java")])
        if "fio" not in results:
            results["fio"] = disk_limits(folder)
        for run in plan(options.large << 20, shutil.disk_usage(folder).free):
            if str(run).startswith(tuple(options.only)):
                scaled = [replace(each, count=round(each.count * options.scale)) for each in run.workloads]
                measure(replace(run, workloads=scaled), folder / "system", results)
                saved.write_text(json.dumps(results))
    (options.out / "comparison.svg").write_text(report.chart(results))
    print(*report.tables(results), sep="\n\n")


if __name__ == "__main__":
    main()
