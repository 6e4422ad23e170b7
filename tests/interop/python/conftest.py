"""These tests run against the cluster that TARN_CONFIG names, with `tarn` on the path."""

import json
import os
import re
import subprocess
import time
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import boto3
import pytest

ROOT = Path(__file__).parents[3]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout[-40_000:] + done.stderr[-4000:]
    return done.stdout


def until(holds):
    deadline = time.monotonic() + 90
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def endpoints():
    scheme = urlsplit(os.environ["AWS_ENDPOINT_URL"]).scheme
    return [f"{scheme}://{node['gateway']}" for node in json.loads(run("tarn", "status", "--json"))["nodes"]]


def shared_folder(path):
    run("tarn", "mkdir", "-p", path)
    run("tarn", "chmod", "777", path)


def environment_of(user, *options):
    token = run("tarn", "admin", "token", "create", user, *options).strip()
    return json.loads(run("tarn", "env", "--json", env=os.environ | {"TARN_TOKEN": token}))


def s3_client(environment=os.environ, endpoint=None, **options):
    return boto3.client(
        "s3",
        endpoint_url=endpoint or environment["AWS_ENDPOINT_URL"],
        aws_access_key_id=environment["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=environment["AWS_SECRET_ACCESS_KEY"],
        **options,
    )


def recipes(page):
    """Each block of code under the page's heading "Recipes", with the heading above it."""
    text = (ROOT / "docs" / page).read_text().split("\n## Recipes\n")[1].split("\n## ")[0]
    found = re.findall(r"### (.*?)\n.*?```(sh|python)\n(.*?)```", text, re.DOTALL)
    assert found
    return [pytest.param(language, code, id=name) for name, language, code in found]


@pytest.fixture(autouse=True)
def tools(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("NO_PROXY", "*")
    monkeypatch.setenv("no_proxy", "*")
    for name, value in json.loads(run("tarn", "env", "--json")).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("HADOOP_CONF_DIR", run("tarn", "hadoop-config", "conf").strip())
    if "AWS_CA_BUNDLE" in os.environ:
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", os.environ["AWS_CA_BUNDLE"])


@pytest.fixture
def s3(tools):
    return boto3.Session().client("s3")


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.create_bucket(Bucket=name)
    return name
