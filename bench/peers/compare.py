"""Runs the same workloads on Tarn and on its peers, in turn. `make bench` calls it."""

import argparse
import json
import shutil
import subprocess
import tempfile
from dataclasses import replace
from os import environ
from pathlib import Path

import report
from systems import Hdfs, HdfsUnsynced, SeaweedFs, System, Tarn, TarnS3, Workload

HERE = Path(__file__).resolve().parent


def plan(large: int) -> list[tuple[type[System], int, list[Workload]]]:
    small = Workload("small", 32, 4000, 8 << 10)
    data = [small, Workload("append", 1, 2000, 1 << 10), Workload("append", 64, 12_800, 1 << 10)]
    data.append(Workload("large", 16, 8000, large))
    everything = [Workload("names", 32, 8000), Workload("list", 32, 100_000, rounds=1), *data]
    return [
        *((kind, nodes, everything) for nodes in [1, 3] for kind in [Tarn, Hdfs]),
        *((kind, 1, [small]) for kind in [TarnS3, SeaweedFs]),
        *((HdfsUnsynced, nodes, data) for nodes in [1, 3]),
    ]


def disk_limits(folder: Path) -> str:
    def fio(*options: str) -> str:
        command = ["fio", "--name=disk", "--rw=write", "--fdatasync=1", "--unlink=1", "--output-format=json"]
        return subprocess.check_output([*command, *options], cwd=folder, text=True)

    (large,) = json.loads(fio("--bs=4m", "--size=1g"))["jobs"]
    (small,) = json.loads(fio("--bs=1k", "--size=4m", "--fallocate=none"))["jobs"]
    median = small["sync"]["lat_ns"]["percentile"]["50.000000"]
    return f"fio: {large['write']['bw'] >> 10} MiB/s in synced writes of 4 MiB; {median / 1000:.0f} µs to sync 1 KiB"


def measure(system: System, workloads: list[Workload], results: report.Results) -> None:
    system.folder.mkdir()
    try:
        system.start()
        for workload in workloads:
            key, before = (
                f"{type(system).__name__}/{system.nodes}/{workload.name}/{workload.clients}",
                system.cpu_seconds(),
            )
            print(key, flush=True)
            rows = system.load(workload)
            results[key] = {
                "rows": rows,
                "cpu_seconds": system.cpu_seconds() - before,
                "peak_mebibytes": system.peak_mebibytes(),
            }
    finally:
        system.stop()
        shutil.rmtree(system.folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for results, which are added to")
    parser.add_argument("--only", nargs="*", metavar="SYSTEM/NODES", help="such as Tarn/3; none only reports")
    parser.add_argument("--large", type=int, default=4096, metavar="MIB", help="the size of the large file")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the files, appends and random reads")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    saved = options.out / "results.json"
    results: report.Results = json.loads(saved.read_text()) if saved.exists() else {}
    with tempfile.TemporaryDirectory(prefix="tarn-bench-") as name:
        folder, jars = Path(name), f"{environ['HADOOP_JARS']}/*"
        subprocess.check_call(["javac", "-proc:none", "-cp", jars, "-d", folder / "classes", *HERE.glob("*.java")])
        print(disk_limits(folder))
        for kind, nodes, workloads in plan(options.large << 20):
            if options.only is None or f"{kind.__name__}/{nodes}" in options.only:
                scaled = [replace(each, count=round(each.count * options.scale)) for each in workloads]
                measure(kind(folder / "system", nodes), scaled, results)
                saved.write_text(json.dumps(results))
    (options.out / "comparison.svg").write_text(report.chart(results))
    print(*report.tables(results), sep="\n\n")


if __name__ == "__main__":
    main()
