"""Hadoop's own client, beside a real HDFS."""

import os
from glob import glob

from conftest import ROOT, environment_of, run


def java(program, *arguments):
    # The mini-cluster's jar has broken copies of the contract tests.
    jars = ":".join(sorted(glob(os.environ["HADOOP_JARS"] + "/*.jar"), key=lambda jar: "-tests" not in jar))
    run("javac", "-encoding", "UTF-8", "-proc:none", "-cp", jars, "-d", "classes", *ROOT.glob("tests/interop/*/*.java"))
    options = ["-Dfile.encoding=UTF-8", "-XX:TieredStopAtLevel=1", "--add-opens=java.base/java.lang=ALL-UNNAMED"]
    path = f"classes:{os.environ['HADOOP_CONF_DIR']}:{jars}"
    print(run("java", *options, "-cp", path, program, *arguments, env=os.environ | {"HADOOP_USER_NAME": "admin"}))


def test_random_operations_end_as_they_do_on_hdfs():
    seed, count = os.environ.get("TARN_SEED", "1"), os.environ.get("TARN_SEEDS", "30")
    java("Differential", environment_of("ann")["TARN_WEBHDFS_DELEGATION"], seed, count)


def test_every_contract_test_that_hdfs_passes_is_passed():
    java("Contracts")
