"""Running commands, and those of the manual as they are written."""

import re
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[3]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-8000:]}{done.stderr[-4000:]}"
    return done.stdout


def sh(script, **options):
    return run("bash", "-euo", "pipefail", "-c", script, **options)


def until(holds, what=""):
    deadline = time.monotonic() + 90
    while not holds():
        assert time.monotonic() < deadline, what
        time.sleep(0.2)


def steps(page, heading):
    """The blocks of shell under a heading of the manual."""
    section = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    found = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    assert found
    return found
