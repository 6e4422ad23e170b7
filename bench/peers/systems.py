"""Starts Tarn and its peers on loopback, and runs workloads on them."""

import http.client
import json
import os
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FIRST_PORT = 19_000
JAVA = ["java", "-XX:+UseParallelGC", "--add-opens=java.base/java.lang=ALL-UNNAMED"]

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Workload:
    name: str
    clients: int
    count: int
    size: int = 0
    rounds: int = 4
    # Whether its files stay, for a restart.
    keep: bool = False


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class System(ABC):
    """Processes in `folder`, which `stop` ends."""

    def __init__(self, folder: Path, nodes: int) -> None:
        self.folder = folder
        self.nodes = nodes
        self.environment = dict(os.environ)
        self.processes: list[subprocess.Popen[bytes]] = []

    @abstractmethod
    def start(self) -> None:
        """Returns once it takes writes."""

    @abstractmethod
    def load(self, workload: Workload) -> Rows:
        """As `tarn bench --json` prints them."""

    def answers(self) -> bool:
        """Whether a request about the root folder succeeds."""
        raise NotImplementedError

    def restart(self) -> float:
        """The seconds from starting all processes again to the first answer."""
        commands = [process.args for process in self.processes]
        self.stop()
        self.processes = []
        start = time.monotonic()
        for command in commands:
            assert isinstance(command, tuple)
            self.spawn(*command)
        self.until(self.answers)
        return time.monotonic() - start

    def spawn(self, *command: str) -> None:
        with open(self.folder / f"{len(self.processes)}.log", "wb") as log:
            self.processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, env=self.environment)
            )

    def run(self, *command: str) -> str:
        return subprocess.check_output(command, text=True, cwd=self.folder, env=self.environment, timeout=3600)

    def until(self, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 120
        while not holds():
            if time.monotonic() > deadline or any(process.poll() is not None for process in self.processes):
                logs = "".join(log.read_text()[-2000:] for log in self.folder.glob("*.log"))
                raise RuntimeError(f"{type(self).__name__} has not started:\n{logs}")
            time.sleep(0.05)

    def java(self, *arguments: str) -> list[str]:
        return [*JAVA, "-cp", f"{self.folder}:{self.folder.parent}/classes:{os.environ['HADOOP_JARS']}/*", *arguments]

    def load_by(self, program: str, workload: Workload) -> Rows:
        arguments = (workload.name, workload.clients, workload.count, workload.size, workload.rounds, workload.keep)
        return list(json.loads(self.run(*self.java(program, *map(str, arguments)))))

    def pids(self) -> list[int]:
        return [process.pid for process in self.processes]

    def cpu_seconds(self) -> float:
        """Of the servers, and of every load generator that has ended."""
        stats = (Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split() for pid in self.pids())
        ticks = sum(int(stat[11]) + int(stat[12]) for stat in stats)
        times = os.times()
        return ticks / os.sysconf("SC_CLK_TCK") + times.children_user + times.children_system

    def peak_mebibytes(self) -> int:
        """The sum of the servers' peaks."""
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids())
        return sum(int(status.split("VmHWM:")[1].split()[0]) for status in statuses) >> 10

    def stop(self) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait()


class Tarn(System):
    def start(self) -> None:
        options = ["--nodes", str(self.nodes), "--port", str(FIRST_PORT)]
        print("tarn up", *options)
        self.environment["TARN_CONFIG"] = str(self.folder / "client.toml")
        self.environment.pop("TARN_TOKEN", None)
        self.spawn("tarn", "up", "--dir", ".", *options)
        self.until(lambda: "\nready" in "\n" + (self.folder / "0.log").read_text())

    def pids(self) -> list[int]:
        return list({*super().pids(), *(int(file.read_text()) for file in self.folder.glob("node-*/pid"))})

    def load(self, workload: Workload) -> Rows:
        options = [f"--clients={workload.clients}", f"--count={workload.count}", f"--size={workload.size}"]
        rows: Rows = []
        for _ in range(workload.rounds):
            rows += json.loads(
                self.run("tarn", "bench", "--json", workload.name, *options, *["--keep"] * workload.keep)
            )
            # Or what was deleted would fill the disk.
            self.run("tarn", "admin", "purge")
        return rows

    def answers(self) -> bool:
        return subprocess.run(["tarn", "stat", "/"], env=self.environment, capture_output=True).returncode == 0


class TarnS3(Tarn):
    def load(self, workload: Workload) -> Rows:
        self.environment |= json.loads(self.run("tarn", "env", "--json"))
        return self.load_by("S3Load", workload)


class Hdfs(System):
    """A NameNode and DataNodes, and with three of those as many JournalNodes."""

    syncs = True

    def start(self) -> None:
        ports = iter(range(FIRST_PORT, FIRST_PORT + 100))
        name_port = next(ports)
        self.http_port = next(ports)
        journals = [next(ports) for _ in range(self.nodes) if self.nodes > 1]
        settings = {
            "fs.defaultFS": f"hdfs://127.0.0.1:{name_port}",
            "hadoop.tmp.dir": self.folder,
            "dfs.namenode.http-address": f"127.0.0.1:{self.http_port}",
            "dfs.namenode.handler.count": 32,
            "dfs.datanode.hostname": "127.0.0.1",
            "dfs.datanode.synconclose": str(self.syncs).lower(),
            "dfs.replication": self.nodes,
            # Or it passes over a busy DataNode, and a block gets fewer replicas.
            "dfs.namenode.redundancy.considerLoad": "false",
            # With the default, closing a small file often sleeps for 400 ms.
            "dfs.client.block.write.locateFollowingBlock.initial.delay.ms": 5,
            "dfs.client.block.write.locateFollowingBlock.retries": 14,
            "io.file.buffer.size": 128 << 10,
        }
        if journals:
            settings["dfs.namenode.edits.dir"] = (
                f"qjournal://{';'.join(f'127.0.0.1:{port}' for port in journals)}/bench"
            )
        print("HDFS", settings)
        properties = (
            f"<property><name>{key}</name><value>{value}</value></property>" for key, value in settings.items()
        )
        text = f"<configuration>{''.join(properties)}</configuration>"
        for file in ["core-site.xml", "hdfs-site.xml"]:
            (self.folder / file).write_text(text)

        def server(kind: str, *options: str) -> list[str]:
            return self.java(f"org.apache.hadoop.hdfs.{kind}", *options)

        for port in journals:
            own = [
                f"rpc-address=127.0.0.1:{port}",
                f"http-address=127.0.0.1:{next(ports)}",
                f"edits.dir={self.folder}/{port}",
            ]
            self.spawn(*server("qjournal.server.JournalNode", *(f"-Ddfs.journalnode.{each}" for each in own)))
        self.until(lambda: all(map(listens, journals)))
        self.run(*server("server.namenode.NameNode", "-format", "-nonInteractive"))
        self.spawn(*server("server.namenode.NameNode"))
        self.until(lambda: listens(name_port))
        for node in range(self.nodes):
            own = [f"{kind}address=127.0.0.1:{next(ports)}" for kind in ["", "http.", "ipc."]]
            own.append(f"data.dir={self.folder}/data-{node}")
            self.spawn(*server("server.datanode.DataNode", *(f"-Ddfs.datanode.{each}" for each in own)))
        self.until(lambda: f"Live datanodes ({self.nodes})" in self.run(*server("tools.DFSAdmin", "-report")))

    def load(self, workload: Workload) -> Rows:
        return self.load_by("HdfsLoad", workload)

    def answers(self) -> bool:
        # By HTTP, so that no client's start is counted.
        client = http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=60)
        try:
            client.request("GET", "/webhdfs/v1/?op=GETFILESTATUS&user.name=bench")
            return client.getresponse().status == 200
        except OSError:
            return False
        finally:
            client.close()


class HdfsUnsynced(Hdfs):
    syncs = False


class SeaweedFs(System):
    def start(self) -> None:
        parts = ["master", "volume", "filer", "s3"]
        ports = [f"-{part}.port={FIRST_PORT + index}" for index, part in enumerate(parts)]
        options = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-volume.max=100", *ports]
        options += ["-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"]
        print("weed server", *options)
        self.environment |= {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{FIRST_PORT + 3}",
            "AWS_ACCESS_KEY_ID": "bench",
            "AWS_SECRET_ACCESS_KEY": os.urandom(16).hex(),
        }
        self.spawn("weed", "server", "-dir=.", *options)
        self.until(lambda: listens(FIRST_PORT + 3))
        shell = ["weed", "shell", f"-master=127.0.0.1:{FIRST_PORT}", f"-filer=127.0.0.1:{FIRST_PORT + 2}"]
        rule = "fs.configure -locationPrefix=/buckets/ -fsync -apply\n"
        answer = subprocess.check_output(shell, input=rule, text=True, cwd=self.folder, timeout=60)
        if '"fsync": true' not in " ".join(answer.split()):
            raise RuntimeError(f"SeaweedFS has not turned fsync on: {answer}")

    def load(self, workload: Workload) -> Rows:
        return self.load_by("S3Load", workload)
