"""S3 through boto3 with its default settings, rclone, Delta Lake, and requests that are signed by hand."""

import base64
import hashlib
import io
import json
import os
import random
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow
import pytest
import requests
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from conftest import endpoints, environment_of, run, s3_client
from deltalake import DeltaTable, write_deltalake


def code(operation, **arguments):
    with pytest.raises(ClientError) as refusal:
        operation(**arguments)
    return refusal.value.response["Error"]["Code"]


def read(s3, bucket, key, **arguments):
    return s3.get_object(Bucket=bucket, Key=key, **arguments)["Body"].read()


def signed(method, path, headers):
    request = AWSRequest(method, os.environ["AWS_ENDPOINT_URL"] + path, headers)
    keys = Credentials(os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"])
    SigV4Auth(keys, "s3", "anywhere").add_auth(request)
    return request.url, dict(request.headers)


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


@pytest.mark.parametrize("length", [0, 1, 4 << 20, (9 << 20) + 1])
def test_an_object_keeps_its_bytes_and_metadata_through_every_door(s3, bucket, length):
    data = random.Random(length).randbytes(length)
    key = "a b/c+d%é&<"
    headers = {"ContentType": "application/grpc", "ContentEncoding": "br", "Metadata": {"colour": "blue"}}
    etag = s3.put_object(Bucket=bucket, Key=key, Body=data, **headers)["ETag"]
    assert etag == f'"{hashlib.md5(data).hexdigest()}"'
    s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
    for each in [key, "copy"]:
        head = s3.head_object(Bucket=bucket, Key=each)
        assert {name: head[name] for name in headers} == headers
        assert (head["ETag"], head["ContentLength"], read(s3, bucket, each)) == (etag, length, data)
    assert s3.head_object(Bucket=bucket, Key=key, ChecksumMode="ENABLED")["ChecksumCRC32"] == crc32(data)

    run("tarn", "append", f"/{bucket}/{key}", input="more")
    assert s3.head_object(Bucket=bucket, Key=key)["ETag"] != etag
    assert read(s3, bucket, key) == data + b"more"
    query = {"op": "OPEN", "delegation": os.environ["TARN_WEBHDFS_DELEGATION"]}
    assert requests.get(f"{os.environ['TARN_WEBHDFS_URL']}/webhdfs/v1/{bucket}/copy", params=query).content == data


def test_reads_take_ranges_and_conditions(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"0123456789")["ETag"]
    ranges = {"2-4": b"234", "7-": b"789", "-2": b"89", "8-99": b"89"}
    assert {text: read(s3, bucket, "k", Range=f"bytes={text}") for text in ranges} == ranges
    modified = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    assert read(s3, bucket, "k", IfMatch=etag, IfUnmodifiedSince=modified) == b"0123456789"
    refusals = [
        ({"Range": "bytes=10-"}, "InvalidRange"),
        ({"IfMatch": '"other"'}, "PreconditionFailed"),
        ({"IfNoneMatch": etag}, "304"),
        ({"IfModifiedSince": modified}, "304"),
        ({"Key": "k/below"}, "NoSuchKey"),
        ({"Bucket": "missing"}, "NoSuchBucket"),
        ({"VersionId": "7"}, "NotImplemented"),
    ]
    for arguments, expected in refusals:
        assert code(s3.get_object, **{"Bucket": bucket, "Key": "k"} | arguments) == expected


def test_a_key_that_cannot_be_a_path_is_refused(s3, bucket):
    s3.put_object(Bucket=bucket, Key="folder/file", Body=b"data")
    for key in ["a//b", "/a", "a/../b", "a/./b", "folder", "folder/file/below", "new/"]:
        assert code(s3.put_object, Bucket=bucket, Key=key, Body=b"x") == "InvalidArgument", key
    assert code(s3.put_object, Bucket="missing", Key="a/b", Body=b"x") == "NoSuchBucket"
    assert run("tarn", "ls", f"/{bucket}") == "folder\n"


def test_implicit_folders_vanish_with_their_last_key_and_others_stay(s3, bucket):
    run("tarn", "mkdir", f"/{bucket}/plain")
    keys = ["a/b/c/1", "a/b/2", "marked/", "marked/d/3", "plain/4"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    assert code(s3.delete_bucket, Bucket=bucket) == "BucketNotEmpty"
    objects = [{"Key": key} for key in keys + ["never", "a"] if key != "marked/"]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})["Deleted"]) == 6
    assert [item["Key"] for item in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["marked/", "plain/"]
    for key in ["marked/", "plain/"]:
        s3.delete_object(Bucket=bucket, Key=key)
    s3.delete_bucket(Bucket=bucket)
    assert bucket not in [each["Name"] for each in s3.list_buckets()["Buckets"]]


def test_a_folder_that_was_given_permissions_outlasts_its_keys(s3, bucket):
    s3.put_object(Bucket=bucket, Key="private/file")
    run("tarn", "chmod", "700", f"/{bucket}/private")
    for key in ["private/", "private/file"]:
        s3.delete_object(Bucket=bucket, Key=key)
    assert run("tarn", "ls", "-l", f"/{bucket}").split()[1] == "rwx------"


def test_a_bucket_without_keys_can_be_deleted_whoever_has_emptied_it(s3, bucket):
    for key in ["a/b/1", "a/c/2", "d/3"]:
        s3.put_object(Bucket=bucket, Key=key)
        run("tarn", "rm", f"/{bucket}/{key}")
    s3.delete_bucket(Bucket=bucket)
    assert code(s3.head_bucket, Bucket=bucket) == "404"


def test_listings_agree_with_a_sorted_list_of_keys(s3, bucket):
    rng = random.Random(3)
    keys = set()
    names = ["a", "a-", "a-b", "a.b", "a0", "ab", "a b+", "é"]
    for _ in range(150):
        key = "/".join(rng.choices(names, k=rng.randint(1, 3))) + rng.choice(["", "", "", "/"])
        if not any(key.startswith(other + "/") or other.startswith(key + "/") for other in keys):
            s3.put_object(Bucket=bucket, Key=key)
            keys.add(key)
    keys = sorted(keys)

    def start_of_some_key():
        key = rng.choice(keys)
        return key[: rng.randint(0, len(key))]

    for _ in range(150):
        prefix, after = rng.choice(["", start_of_some_key()]), rng.choice(["", start_of_some_key()])
        delimiter = rng.choice(["", "/", "/", "-", "b/", "/a"])

        def rolled_up(key, prefix=prefix, delimiter=delimiter):
            at = key.find(delimiter, len(prefix)) if delimiter else -1
            return key if at < 0 else key[: at + len(delimiter)]

        expected = sorted(item for item in {rolled_up(key) for key in keys if key.startswith(prefix)} if item > after)
        operation, start = rng.choice([("list_objects", "Marker"), ("list_objects_v2", "StartAfter")])
        arguments = {"Bucket": bucket, "Prefix": prefix, "Delimiter": delimiter, start: after}
        size = rng.choice([1, 3, 7, 1000])
        listed = []
        for page in s3.get_paginator(operation).paginate(**arguments, PaginationConfig={"PageSize": size}):
            objects = [item["Key"] for item in page.get("Contents", [])]
            prefixes = [item["Prefix"] for item in page.get("CommonPrefixes", [])]
            assert objects == sorted(objects) and len(objects + prefixes) <= size
            listed += sorted(objects + prefixes)
        assert listed == expected, arguments


def test_conditional_writes_are_atomic_across_gateways(bucket):
    clients = [s3_client(endpoint=endpoint) for endpoint in endpoints() * 2]

    def attempt(client, key, body, **condition):
        try:
            return bool(client.put_object(Bucket=bucket, Key=key, Body=body, **condition))
        except ClientError as refusal:
            assert refusal.response["Error"]["Code"] == "PreconditionFailed"
            return False

    def count(client):
        created = sum(attempt(client, f"log/{index}", b"mine", IfNoneMatch="*") for index in range(20))
        added = 0
        while added < 10:
            old = client.get_object(Bucket=bucket, Key="counter")
            added += attempt(client, "counter", b"%d" % (int(old["Body"].read()) + 1), IfMatch=old["ETag"])
        return created

    attempt(clients[0], "counter", b"0")
    with ThreadPoolExecutor(len(clients)) as pool:
        assert sum(pool.map(count, clients)) == 20
    assert int(read(clients[0], bucket, "counter")) == 10 * len(clients)


def test_a_multipart_upload_is_joined_without_a_copy(s3, bucket):
    parts = [random.Random(seed).randbytes(5 << 20) for seed in range(2)]
    other = s3_client(endpoint=endpoints()[-1])
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789")
    upload = {"Bucket": bucket, "Key": "d/whole"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, ContentType="text/csv")["UploadId"]
    for number, body in [(2, b"replaced"), (2, parts[1]), (1, parts[0]), (9, b"left out")]:
        other.upload_part(**upload, PartNumber=number, Body=body)
    s3.upload_part_copy(**upload, PartNumber=5, CopySource=f"{bucket}/source", CopySourceRange="bytes=2-4")
    assert [each["Key"] for each in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["d/whole"]
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    named = [{"PartNumber": part["PartNumber"], "ETag": part["ETag"]} for page in pages for part in page["Parts"]][:3]
    for wrong, expected in [(named[::-1], "InvalidPartOrder"), ([named[0] | {"PartNumber": 2}], "InvalidPart")]:
        assert code(s3.complete_multipart_upload, **upload, MultipartUpload={"Parts": wrong}) == expected
    whole = {"MultipartUpload": {"Parts": named[:2]}, "ChecksumCRC32": crc32(b"other")}
    assert code(s3.complete_multipart_upload, **upload, **whole) == "BadDigest"

    before = json.loads(run("tarn", "df", "--json"))
    digests = b"".join(hashlib.md5(part).digest() for part in parts + [b"234"])
    for _ in range(2):
        done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": named})
        assert done["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'
    after = json.loads(run("tarn", "df", "--json"))
    assert sum(after[kind] - before[kind] for kind in ["live", "retained", "pending"]) <= 0
    got = s3.get_object(Bucket=bucket, Key="d/whole")
    assert (got["ETag"], got["ContentType"], got["Body"].read()) == (done["ETag"], "text/csv", b"".join(parts) + b"234")
    assert code(s3.upload_part, **upload, PartNumber=1, Body=b"late") == "NoSuchUpload"


def test_the_transfer_manager_and_checksums_of_whole_objects_work(s3, bucket):
    data = random.Random(4).randbytes(20 << 20)
    back = io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "large", ExtraArgs={"ChecksumCRC32": crc32(data)})
    s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", back)
    assert back.getvalue() == data
    upload = {"Bucket": bucket, "Key": "aborted"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    s3.abort_multipart_upload(**upload)
    assert code(s3.list_parts, **upload) == "NoSuchUpload"


def test_a_wrong_digest_leaves_the_old_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old", ChecksumAlgorithm="SHA256")
    hasty = s3_client(config=Config(retries={"total_max_attempts": 1}))
    md5 = base64.b64encode(bytes(16)).decode()
    for length in [3, 9 << 20]:
        for wrong in [{"ContentMD5": md5}, {"ChecksumCRC32": crc32(b"other")}, {"ChecksumSHA1": md5}]:
            assert code(hasty.put_object, Bucket=bucket, Key="k", Body=bytes(length), **wrong) == "BadDigest"
    url, headers = signed("PUT", f"/{bucket}/k", {"X-Amz-Content-SHA256": hashlib.sha256(b"new").hexdigest()})
    assert requests.put(url, b"odd", headers=headers).status_code == 400
    assert read(s3, bucket, "k") == b"old"


def test_a_streamed_body_is_held_to_its_length_and_trailer(s3, bucket):
    def put(body, length=3):
        streamed = {
            "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            "Content-Encoding": "aws-chunked",
            "X-Amz-Trailer": "x-amz-checksum-crc32",
            "X-Amz-Decoded-Content-Length": str(length),
        }
        url, headers = signed("PUT", f"/{bucket}/k", streamed)
        return requests.put(url, body, headers=headers).status_code

    def ending(data):
        return f"0\r\nx-amz-checksum-crc32:{crc32(data)}\r\n\r\n".encode()

    assert put(b"2\r\nol\r\n1\r\nd\r\n" + ending(b"old")) == 200
    new = b"3\r\nnew\r\n"
    assert [put(new + ending(b"odd")), put(new), put(new + b"0\r\n\r\n"), put(new + ending(b"new"), 4)] == [400] * 4
    assert (read(s3, bucket, "k"), s3.head_object(Bucket=bucket, Key="k").get("ContentEncoding")) == (b"old", None)


def test_an_upload_that_breaks_off_leaves_the_old_object(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    url = urlsplit(s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"}))
    with socket.create_connection((url.hostname, url.port)) as stream:
        head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: {99 << 20}\r\n\r\n"
        stream.sendall(head.encode() + bytes(20 << 20))
        stream.shutdown(socket.SHUT_WR)
        assert b" 200 " not in stream.recv(100)
    assert read(s3, bucket, "k") == b"old"


def test_a_presigned_url_does_what_was_signed_and_no_more(s3, bucket):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"secret")
    put, get = (
        s3.generate_presigned_url(each, {"Bucket": bucket, "Key": "k"}) for each in ["put_object", "get_object"]
    )
    assert requests.put(put, b"data").ok and requests.get(get).content == b"data"
    assert requests.put(put, headers={"x-amz-copy-source": f"{bucket}/secret"}).status_code == 403
    for url in [get.replace("/k?", "/secret?"), get.split("?")[0]]:
        assert requests.get(url).status_code == 403
    form = s3.generate_presigned_post(bucket, "k")
    assert requests.post(form["url"], form["fields"], files={"file": b"x"}).status_code == 501
    url, headers = signed("PUT", f"/{bucket}/k", {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"})
    decoy = headers["Authorization"].replace("SHA256 ", "SHA256,SignedHeaders=x-amz-copy-source;x-amz-date ")
    more = {"Authorization": decoy, "x-amz-copy-source": f"{bucket}/secret"}
    assert requests.put(url, headers=headers | more).status_code == 403
    old = s3_client(config=Config(signature_version="s3"))
    assert code(old.get_object, Bucket=bucket, Key="k") == "InvalidRequest"


def test_an_access_key_has_its_users_permissions_and_ends_with_their_token(s3, bucket):
    s3.put_object(Bucket=bucket, Key="open", Body=b"data")
    s3.put_object(Bucket=bucket, Key="closed", Body=b"data")
    run("tarn", "chmod", "600", f"/{bucket}/closed")
    environment = environment_of("bob")
    bob = s3_client(environment)
    assert read(bob, bucket, "open") == b"data"
    assert code(bob.get_object, Bucket=bucket, Key="closed") == "AccessDenied"
    assert code(bob.put_object, Bucket=bucket, Key="new") == "AccessDenied"
    assert code(bob.create_multipart_upload, Bucket=bucket, Key="new") == "AccessDenied"
    md5 = hashlib.md5(b"data").hexdigest()
    assert [md5 in item["ETag"] for item in bob.list_objects_v2(Bucket=bucket)["Contents"]] == [False, True]
    assert code(bob.delete_object, Bucket=bucket, Key="open") == "AccessDenied"
    assert code(s3_client(environment_of("cy", "--role", "reader")).create_bucket, Bucket="of-cy") == "AccessDenied"
    forged = s3_client(environment | {"AWS_ACCESS_KEY_ID": os.environ["AWS_ACCESS_KEY_ID"]})
    assert code(forged.list_buckets) == "SignatureDoesNotMatch"
    run("tarn", "admin", "token", "revoke", "--user", "bob")
    assert code(bob.list_buckets) == "AccessDenied"
    lines = [json.loads(line) for line in run("tarn", "admin", "audit").splitlines()]
    closed = [line["outcome"] for line in lines if line["user"] == "bob" and line["path"] == f"/{bucket}/closed"]
    assert closed == ["permission_denied"]


def test_rclone_syncs_and_checks(bucket):
    rng = random.Random(5)
    for name, length in {"a/b/c": 10, "a/empty": 0, "a-b": 100_000, "large": 12 << 20, "gone/soon": 1}.items():
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_bytes(rng.randbytes(length))
    remote = f":s3,provider=Other,env_auth,endpoint='{os.environ['AWS_ENDPOINT_URL']}':{bucket}"
    options = ["--config", "/dev/null", "--s3-upload-cutoff", "5M"]
    run("rclone", "sync", "tree", remote, *options)
    Path("tree/gone/soon").unlink()
    Path("tree/a-b").write_bytes(b"changed")
    os.utime("tree/a/b/c", (1, 1))
    run("rclone", "sync", "tree", remote, *options)
    run("rclone", "check", "tree", remote, *options)
    run("rclone", "check", "--download", "tree", remote, *options)
    assert run("tarn", "ls", f"/{bucket}").split() == ["a", "a-b", "large"]


def test_two_delta_writers_lose_no_commit(bucket):
    table = f"s3://{bucket}/table"
    write_deltalake(table, pyarrow.table({"n": [-1]}))

    def write(writer):
        for index in range(10):
            options = {"AWS_ENDPOINT_URL": gateways[writer]}
            write_deltalake(table, pyarrow.table({"n": [10 * writer + index]}), mode="append", storage_options=options)

    gateways = endpoints()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(2)))
    assert DeltaTable(table).version() == 20
    assert sorted(DeltaTable(table).to_pyarrow_dataset().to_table()["n"].to_pylist()) == list(range(-1, 20))


def test_the_metrics_have_a_refusals_own_kind_and_no_clients_mistake_as_a_failure(s3, bucket):
    def count(operation, outcome):
        series = f'tarn_requests_total{{operation="{operation}",outcome="{outcome}"}} '
        lines = (line for endpoint in endpoints() for line in requests.get(f"{endpoint}/metrics").text.splitlines())
        return sum(int(line.removeprefix(series)) for line in lines if line.startswith(series))

    s3.put_object(Bucket=bucket, Key="k", Body=b"")
    before = count("PutObject", "internal"), count("DeleteBucket", "not_empty")
    assert code(s3.put_object, Bucket=bucket, Key="k", Body=b"", IfNoneMatch='"etag"') == "NotImplemented"
    assert code(s3.delete_bucket, Bucket=bucket) == "BucketNotEmpty"
    assert (count("PutObject", "internal"), count("DeleteBucket", "not_empty")) == (before[0], before[1] + 1)


def test_a_conditional_delete_needs_the_object_as_it_was_seen(s3, bucket):
    key = {"Bucket": bucket, "Key": "k"}
    assert code(s3.delete_object, **key, IfMatch="*") == "NoSuchKey"
    old = s3.put_object(**key, Body=b"old")["ETag"]
    run("tarn", "append", f"/{bucket}/k", input="more")
    assert code(s3.delete_object, **key, IfMatch=old) == "PreconditionFailed"
    s3.delete_object(**key, IfMatch=s3.head_object(**key)["ETag"])
    assert code(s3.get_object, **key) == "NoSuchKey"


def test_the_bucket_can_be_in_the_host_name(s3, bucket, monkeypatch):
    # Not every resolver knows that the names below localhost are this machine.
    resolve = socket.getaddrinfo
    hosts = set()
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *rest: hosts.add(host) or resolve("127.0.0.1", *rest))
    endpoint = f"http://localhost:{urlsplit(os.environ['AWS_ENDPOINT_URL']).port}"
    virtual = s3_client(endpoint=endpoint, config=Config(signature_version="s3v4", s3={"addressing_style": "virtual"}))
    own = f"own-{bucket}"
    key = f"{bucket}/x"
    s3.put_object(Bucket=bucket, Key="x", Body=b"another bucket's")

    virtual.create_bucket(Bucket=own)
    data = random.Random(0).randbytes(9 << 20)
    virtual.upload_fileobj(io.BytesIO(data), own, key)
    assert read(s3, own, key) == read(virtual, own, key) == data
    virtual.copy_object(Bucket=own, Key="copy", CopySource={"Bucket": bucket, "Key": "x"})
    assert {item["Key"] for item in virtual.list_objects_v2(Bucket=own)["Contents"]} == {key, "copy"}
    assert {own, bucket} <= {item["Name"] for item in virtual.list_buckets()["Buckets"]}
    target = {"Bucket": own, "Key": key}
    requests.put(virtual.generate_presigned_url("put_object", target), b"presigned").raise_for_status()
    assert requests.get(virtual.generate_presigned_url("get_object", target)).content == b"presigned"
    virtual.delete_object(**target)
    virtual.delete_objects(Bucket=own, Delete={"Objects": [{"Key": "copy"}]})
    virtual.delete_bucket(Bucket=own)
    assert read(s3, bucket, "x") == b"another bucket's"
    assert f"{own}.localhost" in hosts


@pytest.mark.parametrize("length", [1, 9 << 20], ids=["whole", "in parts"])
def test_copies_and_new_content_of_a_private_object_are_private(s3, bucket, length):
    def stat(key):
        entry = json.loads(run("tarn", "stat", "--json", f"/{bucket}/{key}"))
        return entry["owner"], entry["mode"], entry["expires"]

    source = {"Bucket": bucket, "Key": "secret"}
    s3.upload_fileobj(io.BytesIO(bytes(length)), **source)
    run("tarn", "chmod", "600", f"/{bucket}/secret")
    run("tarn", "chown", "ann", f"/{bucket}/secret")
    run("tarn", "expire", f"/{bucket}/secret", "1d")
    before = stat("secret")
    s3.copy(source, bucket, "secret", {"Metadata": {"colour": "red"}, "MetadataDirective": "REPLACE"})
    assert (stat("secret"), s3.head_object(**source)["Metadata"]) == (before, {"colour": "red"})
    s3.copy(source, bucket, "copy")
    assert stat("copy")[1] == before[1]
    s3.upload_fileobj(io.BytesIO(bytes(length)), **source)
    assert stat("secret")[:2] == before[:2]
    assert not stat("secret")[2]
