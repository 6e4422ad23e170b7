"""WebHDFS through Spark, Hadoop's shell, and plain HTTP."""

import json
import os
import random
import socket
import time
from pathlib import Path
from urllib.parse import urlsplit

import fsspec
import pyarrow.parquet
import requests
from conftest import environment_of, run, shared_folder, until


def call(method, path, op, token=None, **options):
    query = {"op": op, "delegation": token or os.environ["TARN_WEBHDFS_DELEGATION"]} | options.pop("params", {})
    return requests.request(method, f"{os.environ['TARN_WEBHDFS_URL']}/webhdfs/v1{path}", params=query, **options)


def exception(response):
    return response.status_code, response.json()["RemoteException"]["exception"]


def test_spark_writes_and_queries_partitioned_parquet_and_knows_where_it_is():
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    with builder.config("spark.sql.shuffle.partitions", "2").getOrCreate() as spark:
        rows = spark.range(30_000).selectExpr("id", "concat('a b:', id % 3) as kind")
        rows.write.partitionBy("kind").parquet("/spark/table")
        table = spark.read.parquet("/spark/table")
        sums = dict(table.groupBy("kind").sum("id").collect())
        assert sums == {f"a b:{rest}": sum(range(rest, 30_000, 3)) for rest in range(3)}
        scan = table._jdf.queryExecution().toRdd()
        for split in scan.partitions():
            assert spark._jsc.sc().getPreferredLocs(scan, split.index()).mkString(",") == "rack-1-host-1"
    assert run("tarn", "ls", "/spark/table").split("\n")[0] == "_SUCCESS"


def test_hadoops_shell_works():
    def shell(line):
        return run("hadoop", "fs", *line.split())

    data = random.Random(1).randbytes(9 << 20)
    Path("local").write_bytes(data)
    shell("-mkdir -p /shell/in")
    shell("-put local /shell/in/file")
    shell("-appendToFile local /shell/in/file")
    shell("-truncate -w 10000000 /shell/in/file")
    shell("-mv /shell/in /shell/out")
    shell("-setrep 2 /shell/out/file")
    shell("-chmod 640 /shell/out/file")
    assert shell("-ls -R /shell").split("\n")[1].split()[:5] == ["-rw-r-----", "2", "admin", "admin", "10000000"]
    assert shell("-count /shell").split()[:3] == ["2", "1", "10000000"]
    shell("-get /shell/out/file back")
    assert Path("back").read_bytes() == (data + data)[:10_000_000]
    shell("-rm -r /shell")


def test_large_files_and_folders_are_streamed():
    address = urlsplit(os.environ["TARN_WEBHDFS_URL"])
    secure = address.scheme == "https"
    token = os.environ["TARN_WEBHDFS_DELEGATION"]
    fs = fsspec.filesystem("webhdfs", host=address.hostname, port=address.port, token=token, use_https=secure)
    table = pyarrow.table({"n": [1, 2, 3]})
    pyarrow.parquet.write_table(table, "/arrow/n.parquet", filesystem=fs)
    assert pyarrow.parquet.read_table("/arrow", filesystem=fs) == table
    data = random.Random(2).randbytes(13 << 20)
    fs.pipe_file("/streamed/file", data)
    assert fs.cat_file("/streamed/file", 5_000_000, 9_000_000) == data[5_000_000:9_000_000]
    for index in range(1100):
        fs.mkdir(f"/streamed/{index:04}")
    assert len(fs.ls("/streamed")) == 1101
    first = call("GET", "/streamed", "LISTSTATUS_BATCH").json()["DirectoryListing"]
    rest = call("GET", "/streamed", "LISTSTATUS_BATCH", params={"startAfter": "0999"}).json()["DirectoryListing"]
    sizes = [
        (len(page["partialListing"]["FileStatuses"]["FileStatus"]), page["remainingEntries"]) for page in (first, rest)
    ]
    assert sizes == [(1000, 1), (101, 0)]


def test_an_upload_that_breaks_off_leaves_the_old_file_or_none():
    assert call("PUT", "/broken/old", "CREATE", data=b"old").status_code == 201
    for name in ["old", "new"]:
        redirect = call("PUT", f"/broken/{name}", "CREATE", params={"overwrite": "True"}, allow_redirects=False)
        target = urlsplit(redirect.headers["Location"])
        with socket.create_connection((target.hostname, target.port)) as stream:
            head = f"PUT {target.path}?{target.query} HTTP/1.1\r\nHost: x\r\nContent-Length: {99 << 20}\r\n\r\n"
            stream.sendall(head.encode() + bytes(20 << 20))
            until(lambda name=name: call("GET", f"/broken/{name}", "GETFILESTATUS").ok)
            stream.shutdown(socket.SHUT_WR)
            assert b" 201 " not in stream.recv(100)
    until(lambda: call("GET", "/broken/new", "GETFILESTATUS").status_code == 404)
    assert run("tarn", "cat", "/broken/old") == "old"


def test_an_upload_ends_with_its_token():
    shared_folder("/shared")
    token = environment_of("dee")["TARN_WEBHDFS_DELEGATION"]
    call("PUT", "/shared/dee", "CREATE", token, data=b"old")

    def body():
        yield bytes(40 << 20)
        run("tarn", "admin", "token", "revoke", "--user", "dee")
        until(lambda: call("GET", "/", "GETFILESTATUS", token).status_code == 401)
        yield bytes(20 << 20)

    answer = call("PUT", "/shared/dee", "CREATE", token, params={"overwrite": "true", "data": "true"}, data=body())
    assert (exception(answer), run("tarn", "cat", "/shared/dee")) == ((401, "SecurityException"), "old")


def test_only_a_token_says_who_is_calling():
    shared_folder("/shared")
    ann = environment_of("ann")
    url, token = f"{ann['TARN_WEBHDFS_URL']}/webhdfs/v1", ann["TARN_WEBHDFS_DELEGATION"]
    for query in ["", "&user.name=admin", f"&delegation={token[:-40]}{token[-41:-1]}"]:
        assert exception(requests.get(f"{url}/?op=LISTSTATUS{query}")) == (401, "SecurityException")
    assert exception(call("GET", "/", "LISTSTATUS", token, params={"doas": "admin"})) == (403, "SecurityException")

    bearer = {"Authorization": f"Bearer {ann['TARN_TOKEN']}"}
    created = requests.put(f"{url}/shared/ann?op=create&noredirect=true&user.name=admin", headers=bearer).json()
    assert requests.put(created["Location"], data=b"data").status_code == 201
    assert json.loads(run("tarn", "stat", "--json", "/shared/ann"))["owner"] == "ann"

    own = call("GET", "", "GETDELEGATIONTOKEN", token).json()["Token"]["urlString"]
    assert requests.put(f"{url}?op=RENEWDELEGATIONTOKEN&token={own}").json()["long"] > time.time() * 1000
    assert call("GET", "", "GETDELEGATIONTOKEN", own).status_code == 403
    assert requests.put(f"{url}?op=CANCELDELEGATIONTOKEN&token={own}").ok
    assert [call("GET", "/shared/ann", "OPEN", each).status_code for each in (own, token)] == [401, 200]
    run("tarn", "admin", "token", "revoke", "--user", "ann")
    assert call("GET", "/shared/ann", "OPEN", token).status_code == 401


def test_storage_policies_are_tiers():
    call("PUT", "/policy/file", "CREATE", data=b"data")
    assert call("PUT", "/policy", "SETSTORAGEPOLICY", params={"storagepolicy": "HOT"}).ok
    assert json.loads(run("tarn", "tier", "show", "--json", "/policy/file"))["tier"] == "hdd"
    assert call("GET", "/policy/file", "GETSTORAGEPOLICY").json()["BlockStoragePolicy"]["name"] == "HOT"
    assert call("POST", "/policy", "UNSETSTORAGEPOLICY").ok
    assert call("GET", "/policy/file", "GETSTORAGEPOLICY").json()["BlockStoragePolicy"]["name"] == "ALL_SSD"


def test_both_kinds_of_block_location_name_real_hosts_and_racks():
    call("PUT", "/located", "CREATE", data=b"data")
    (block,) = call("GET", "/located", "GETFILEBLOCKLOCATIONS").json()["BlockLocations"]["BlockLocation"]
    assert (block["length"], set(block["hosts"])) == (4, {"rack-1-host-1"})
    assert block["topologyPaths"][0] == f"/rack-1/{block['names'][0]}"
    (block,) = call("GET", "/located", "GET_BLOCK_LOCATIONS").json()["LocatedBlocks"]["locatedBlocks"]
    assert {(place["hostName"], place["networkLocation"]) for place in block["locations"]} == {
        ("rack-1-host-1", "/rack-1")
    }


def test_every_refusal_is_a_remote_exception():
    refusals = [
        (call("PUT", "/", "CREATESNAPSHOT"), (400, "UnsupportedOperationException")),
        (call("GET", "/", "MKDIRS"), (400, "IllegalArgumentException")),
        (call("GET", "/%FF", "GETFILESTATUS"), (400, "IllegalArgumentException")),
        (call("GET", "/" + "x" * 2000, "GETFILESTATUS"), (400, "IllegalArgumentException")),
        (call("GET", "/missing", "OPEN", params={"offset": "-1"}), (400, "IllegalArgumentException")),
        (call("GET", "/missing", "OPEN"), (404, "FileNotFoundException")),
    ]
    assert [exception(response) for response, _ in refusals] == [expected for _, expected in refusals]


def test_an_account_that_cannot_exist_is_not_taken_for_the_callers_own():
    url = f"{os.environ['TARN_WEBHDFS_URL']}/webhdfs/v1/?op=GETFILESTATUS"
    bearer = {"Authorization": "Bearer " + run("tarn", "admin", "token", "create", "eve").strip()}
    assert requests.get(url, headers=bearer).ok
    assert not requests.get(url, headers=bearer | {"tarn-account": "caf\xe9"}).ok
