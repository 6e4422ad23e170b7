"""The guide, the Compose file and the manifests each start a cluster. This process is the client."""

import json
import os
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
import yaml
from containers import Container
from lan import Lan
from shell import ROOT, run, sh, steps, until


@pytest.fixture
def lan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lan = Lan(tmp_path)
    for name, value in (lan.environment | {"no_proxy": "*", "NO_PROXY": "*"}).items():
        monkeypatch.setenv(name, value)
    yield lan
    lan.close()


def problems():
    return {problem["name"] for problem in json.loads(sh("tarn status --json"))["problems"]} - {"DiskFull"}


def round_trip(name, size=100_000):
    sh(f"head -c {size} /dev/urandom > {name}; tarn put -f {name} /{name}; tarn cat /{name} | cmp - {name}")


@pytest.fixture
def deployed(lan, monkeypatch):
    hosts = [lan.add(f"host-{number}") for number in (1, 2, 3)]
    script = "".join(steps("deployment.md", "Three hosts")) + 'echo "$TARN_CONFIG"'
    *printed, config = sh(script).splitlines()
    assert any(line.startswith("Healthy") for line in printed) and "https://" in printed[-1]
    monkeypatch.setenv("TARN_CONFIG", config)
    return hosts


@pytest.fixture
def query(deployed):
    """Asks a Prometheus that has the files of `tarn deploy`, but for their intervals."""
    run("promtool", "check", "config", "cluster/prometheus.yml")
    sh("sed 's/15s/1s/' cluster/prometheus.yml > cluster/quick.yml")
    options = ["--config.file=cluster/quick.yml", "--storage.tsdb.path=series", "--web.listen-address=127.0.0.1:9090"]
    server = subprocess.Popen(["prometheus", *options], stderr=subprocess.DEVNULL)

    def query(expression):
        answer = requests.get("http://127.0.0.1:9090/api/v1/query", {"query": expression}, timeout=30)
        assert answer.ok, answer.text
        return answer.json()["data"]["result"]

    until(lambda: subprocess.run(["curl", "-fs", "127.0.0.1:9090/-/ready"], capture_output=True).returncode == 0)
    yield query
    server.kill()
    server.wait()


def test_the_guide_gives_a_cluster_that_outlives_a_host(lan, deployed, query):
    round_trip("before", 5_000_000)
    replicas = json.loads(sh("tarn locate /before --json"))["extents"][0]["replicas"]
    assert sorted(replica["host"] for replica in replicas) == ["host-1", "host-2", "host-3"]
    assert subprocess.run(["curl", "-fs", "http://10.0.0.1:7700/healthz"]).returncode != 0
    assert deployed[0].sh("stat -c %U /var/lib/tarn/identity.toml /var/lib/tarn-keys/default") == "tarn\ntarn\n"
    until(lambda: len(query("up == 1")) == 3)
    assert [line for host in deployed for line in host.sh("cat /var/log/tarn").splitlines() if "WARN" in line] == []

    deployed[0].plug("down")
    round_trip("during")
    sh("tarn cat /before | cmp - before")
    until(lambda: problems() == {"NodeDown", "ExtentsUnderReplicated"})
    until(lambda: query('ALERTS{alertname="TarnNodeDown", instance="10.0.0.1:7700"}'))
    ready = "curl -s --cacert /etc/tarn/ca.pem https://10.0.0.1:7700/readyz"
    until(lambda: "out of touch" in deployed[0].sh(ready))

    deployed[0].plug("up")
    sh("tarn status --wait --timeout 90s")
    assert json.loads(sh("tarn fsck --deep --json"))["under_replicated"] == 0
    until(lambda: problems() == set())

    pids = [host.sh("cat /run/tarn.pid") for host in deployed]
    is_over = threading.Event()
    with ThreadPoolExecutor() as threads:
        load = threads.submit(lambda: [round_trip("meanwhile") for _ in iter(is_over.is_set, True)])
        try:
            sh(steps("upgrades.md", "One node at a time")[0])
        finally:
            is_over.set()
        assert load.result()
    assert all(host.sh("cat /run/tarn.pid") != pid for host, pid in zip(deployed, pids, strict=True))

    lan.add("host-4")
    sh(steps("deployment.md", "More hosts")[0])
    until(lambda: [node["state"] for node in json.loads(sh("tarn status --json"))["nodes"]] == ["up"] * 4)

    deployed[1].plug("down")
    removal, replacement = steps("deployment.md", "Replacing a host")[0].splitlines()
    until(lambda: subprocess.run(removal.split(), capture_output=True).returncode == 0)
    until(lambda: "RingWithoutSpare" in problems())
    lan.add("host-5")
    sh(replacement)
    sh(steps("deployment.md", "More hosts")[0].split("\n", 1)[1].replace("10.0.0.4", "10.0.0.5"))
    until(lambda: problems() == set())
    assert all("10.0.0.5" in ring["voters"] for ring in json.loads(sh("tarn status --wait --json"))["rings"])
    sh("tarn cat /before | cmp - before")


def test_every_query_of_the_dashboard_and_every_metric_of_the_alerts_has_data(query):
    until(lambda: len(query("up == 1")) == 3)
    # No file goes there, so it need not be a folder that the hosts share.
    sh("tarn admin remote add file:///var/lib/tarn/bucket; tarn stat /missing || true")
    round_trip("file")
    panels = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries = [each.replace("$cluster", "tarn").replace("$__rate_interval", "1m") for each in queries]
    names = set(re.findall(r"tarn_\w+", Path("cluster/alerts.yml").read_text() + "".join(queries)))
    assert len(queries) > 20 and len(names) > 20 and not query("tarn_no_such_metric")
    for each in [*names, *queries]:
        until(lambda each=each: query(each), each)
    sh("curl -fs --cacert cluster/ca.pem https://10.0.0.1:7700/metrics | promtool check metrics")


def test_the_compose_file_starts_a_cluster(lan, tmp_path):
    services = yaml.safe_load((ROOT / "deploy/docker/compose.yaml").read_text())["services"]
    containers = {name: Container(lan.add(name)) for name in services}

    def command(name, *arguments):
        service = services[name]
        return containers[name].command(
            arguments or service.get("command", []), service.get("entrypoint"), service.get("environment")
        )

    for name, service in services.items():
        for volume, target, *mode in (volume.split(":") for volume in service["volumes"]):
            containers[name].mount(tmp_path / f"volume-{volume}", target, mode == ["ro"])
        for other, need in service.get("depends_on", {}).items():
            if need["condition"] == "service_healthy":
                until(lambda other=other: containers[other].succeeds(*services[other]["healthcheck"]["test"][1:]))
        if "restart" in service:
            subprocess.Popen(command(name))
        elif "profiles" not in service:
            run(*command(name))

    lines = [
        line.split(" client ")[1] for line in steps("containers.md", "Compose")[0].splitlines() if " client " in line
    ]
    outputs = [run(*command("client", *line.split("<")[0].split()), input="some text") for line in lines]
    assert outputs[0].count(" up ") >= 3 and outputs[-1] == "some text"
    run(*command("setup"))
    assert run(*command("client")).count("tarn-3") > 1


def test_the_manifests_start_a_cluster(lan, tmp_path, monkeypatch):
    objects = list(yaml.safe_load_all((ROOT / "deploy/kubernetes/tarn.yaml").read_text()))
    settings, group = (next(each for each in objects if each["kind"] == kind) for kind in ("ConfigMap", "StatefulSet"))
    pod = group["spec"]["template"]["spec"]
    guide = steps("containers.md", "Kubernetes")[0]
    (spec,) = pod["containers"]
    sh(guide.split("kubectl")[0])
    Path("settings").mkdir()
    Path("settings/node.toml").write_text(settings["data"]["node.toml"])
    secret = re.search(r"secret generic tarn --from-file=(\S+)", guide)[1]
    owner = pod["securityContext"]["fsGroup"]
    mode = pod["volumes"][1]["secret"]["defaultMode"]
    sh(f"cp -r {secret} secret; chgrp {owner} secret/*; chmod {mode:o} secret/*; chmod 755 secret settings")

    names = [f"{group['metadata']['name']}-{number}" for number in range(group["spec"]["replicas"])]
    domain = f"{group['spec']['serviceName']}.{group['metadata']['namespace']}.svc"
    pods = [Container(lan.add(name, f"{name}.{domain}", "gateway.tarn.svc")) for name in names]
    for name, container in zip(names, pods, strict=True):
        container.user = [str(pod["securityContext"][key]) for key in ("runAsUser", "runAsGroup")]
        for mount in spec["volumeMounts"]:
            is_shared = mount.get("readOnly", False)
            container.mount(tmp_path / (mount["name"] + ("" if is_shared else name)), mount["mountPath"], is_shared)
        fields = {"metadata.name": name, "spec.nodeName": f"machine-of-{name}"}
        values = {each["name"]: fields[each["valueFrom"]["fieldRef"]["fieldPath"]] for each in spec["env"]}
        arguments = [
            re.sub(r"\$\((\w+)\)", lambda found, values=values: values[found[1]], each) for each in spec["args"]
        ]
        subprocess.Popen(container.command(arguments))
    ports = {port["name"]: port["containerPort"] for port in spec["ports"]}
    for container in pods:
        for probe in (spec[kind]["httpGet"] for kind in ("livenessProbe", "readinessProbe")):
            url = f"{probe['scheme']}://{container.host.address}:{ports[probe['port']]}{probe['path']}"
            until(lambda container=container, url=url: container.succeeds("curl", "-fsk", url))

    Path("client.toml").write_text(pods[0].exec(*re.search(r"exec tarn-0 -- (.*) >", guide)[1].split()))
    sh(f"sed -i 's|^ca_file.*|ca_file = \"{os.path.abspath(secret)}/ca.pem\"|' client.toml")
    monkeypatch.setenv("TARN_CONFIG", "client.toml")
    round_trip("file")
    assert [node["host"] for node in json.loads(sh("tarn status --wait --json"))["nodes"]] == [
        f"machine-of-{name}" for name in names
    ]
    assert sh("curl -fs --cacert secret/ca.pem https://gateway.tarn.svc:7700/readyz") == "ready\n"
