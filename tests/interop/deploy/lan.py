"""Hosts that are namespaces, on a bridge in this process's own network namespace."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from shell import run, sh

STAND_INS = Path(__file__).with_name("stand-ins")
PATH = "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
BOOT = """
cp -a /etc "$1/etc"
cp "$2/systemctl" "$1/systemctl"
for folder in /etc /var/lib /var/log /run /usr/local/bin /root; do
  mkdir -p "$1$folder" && mount --bind "$1$folder" "$folder"
done
cp "$1/systemctl" /usr/local/bin/
mkdir -p /etc/systemd/system
hostname "$3"
echo booted
# As init, it has to reap.
while :; do sleep 1000 & wait; done
"""


class Host:
    def __init__(self, folder, number, name):
        self.address = f"10.0.0.{number}"
        self.cable = f"cable-{number}"
        self.root = folder / f"host-{number}"
        self.root.mkdir()
        namespaces = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
        boot = ["bash", "-ec", BOOT, "boot", self.root, STAND_INS, name]
        self.init = subprocess.Popen(namespaces + boot, stdout=subprocess.PIPE, text=True)
        assert self.init.stdout.readline() == "booted\n"
        self.pid = Path(f"/proc/{self.init.pid}/task/{self.init.pid}/children").read_text().strip()
        (folder / f"{self.address}.pid").write_text(self.pid)
        sh(f"ip link add name {self.cable} type veth peer name eth0 netns {self.pid}")
        sh(f"ip link set dev {self.cable} master lan up")
        self.sh(f"ip link set dev lo up; ip address add {self.address}/24 dev eth0; ip link set dev eth0 up")

    def enter(self, *command):
        return ["nsenter", "--target", self.pid, "--net", "--mount", "--uts", "--pid", "env", "-i", PATH, *command]

    def sh(self, script):
        return run(*self.enter("sh", "-ec", script))

    def plug(self, state):
        sh(f"ip link set dev {self.cable} {state}")


class Lan:
    def __init__(self, folder):
        links = [link["ifname"] for link in json.loads(sh("ip -json link show up")) if link]
        assert links in ([], ["lo"]), "these tests need a network namespace of their own"
        sh("ip link set dev lo up; ip link add name lan up type bridge; ip address add 10.0.0.100/24 dev lan")
        self.folder = folder
        self.hosts = []
        self.names = folder / "names"
        self.names.write_text("127.0.0.1 localhost\n")
        run("mount", "--bind", self.names, "/etc/hosts")
        self.environment = {"HOSTS": str(folder), "PATH": f"{STAND_INS}:{os.environ['PATH']}"}

    def add(self, name, *aliases):
        host = Host(self.folder, len(self.hosts) + 1, name)
        self.hosts.append(host)
        with self.names.open("a") as names:
            print(host.address, name, *aliases, file=names)
        for each in self.hosts:
            shutil.copy(self.names, each.root / "etc/hosts")
        return host

    def close(self):
        for host in self.hosts:
            sh(f"ip link delete {host.cable}")
            host.init.kill()
            host.init.wait()
        sh("ip link delete lan; umount /etc/hosts")
