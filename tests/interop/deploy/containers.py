"""Does to a host what a container engine would do with the image's last stage."""

import json
import re
import shutil
import subprocess

from shell import ROOT, run

STAGE = (ROOT / "deploy/docker/Dockerfile").read_text().rsplit("\nFROM ", 1)[1]
IMAGE = re.findall(r"^([A-Z]+) (.*)", STAGE, re.MULTILINE)


def instruction(name):
    (argument,) = [argument for kind, argument in IMAGE if kind == name]
    return argument


class Container:
    def __init__(self, host):
        self.host = host
        self.user = instruction("USER").split(":")
        for kind, argument in IMAGE:
            if kind == "RUN" and "apt-get" not in argument:
                host.sh(argument)
        shutil.copy(shutil.which("tarn"), f"{host.root}{instruction('COPY').split()[-1]}")

    def mount(self, volume, target, read_only):
        if not volume.exists():
            run("cp", "-a", f"{self.host.root}{target}", volume)
        self.host.sh(f"mkdir -p {target}; mount --bind -o {'ro' if read_only else 'rw'} {volume} {target}")

    def command(self, arguments, entrypoint=None, environment=None):
        variables = [f"{name}={value}" for name, value in (environment or {}).items()]
        user = ["--reuid", self.user[0], "--regid", self.user[1], "--clear-groups"]
        entrypoint = json.loads(instruction("ENTRYPOINT")) if entrypoint is None else entrypoint
        privileges = ["setpriv", *user, "--no-new-privs", "--bounding-set", "-all"]
        return self.host.enter(*variables, *privileges, *entrypoint, *arguments)

    def exec(self, *command, **options):
        return run(*self.command(command, entrypoint=[]), **options)

    def succeeds(self, *command):
        return subprocess.run(self.command(command, entrypoint=[]), capture_output=True).returncode == 0
