"""The packages, the unit and the containers' files, each checked by the tools that read them."""

import os
import shutil

import pytest
from shell import ROOT, run, sh

JOB = """
tarn up --dir cluster --nodes 3 --port "$TARN_PORT" > ready &
trap 'kill $! && wait' EXIT
until grep -q ^ready ready; do kill -0 $! && sleep 0.1; done
export TARN_CONFIG=cluster/client.toml
echo one | tarn put - /part-1
echo two | tarn append /part-2
tarn concat /whole '/part-*'
tarn cat /whole
curl --fail --silent --noproxy '*' "$(tarn console | cut -d'#' -f1)" | grep -c main.js
"""


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    return run(ROOT / "scripts/dist", shutil.which("tarn"), tmp_path_factory.mktemp("dist")).split()


@pytest.mark.parametrize("kind", ["tar.gz", "deb"])
def test_a_package_has_the_program_its_pages_and_its_completions(packages, kind, tmp_path):
    (package,) = [name for name in packages if name.endswith(kind)]
    if kind == "deb":
        assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
        run("dpkg-deb", "--extract", package, tmp_path)
    else:
        run("tar", "-xf", package, "-C", tmp_path)
    (prefix,) = tmp_path.iterdir()
    options = {"cwd": tmp_path, "env": {"PATH": f"{prefix}/bin:/usr/bin:/bin", "TARN_PORT": os.environ["TARN_PORT"]}}
    assert sh(JOB, **options) == "one\ntwo\n1\n"
    assert "--valid-for" in sh(f"man -M {prefix}/share/man tarn-admin-token-create", **options)
    complete = "COMP_WORDS=(tarn conc) COMP_CWORD=1; _tarn tarn conc tarn; echo ${COMPREPLY[*]}"
    assert sh(f"set +eu; . {prefix}/share/bash-completion/completions/tarn; {complete}", **options) == "concat\n"


def test_systemd_takes_the_unit_and_finds_it_well_confined(tmp_path):
    run("tarn", "deploy", tmp_path, "host")
    unit = tmp_path / "host/tarn.service"
    unit.write_text(unit.read_text().replace("ExecStart=tarn", f"ExecStart={shutil.which('tarn')}"))
    assert sh(f"systemd-analyze verify --man=no --recursive-errors=no {unit} 2>&1") == ""
    # Its scale of exposure ends at 100.
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_containers_files_follow_their_schemas():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "deploy/docker/compose.yaml")
    assert run("kubernetes-validate", "--strict", ROOT / "deploy/kubernetes/tarn.yaml").count(" passed ") == 5
