"""What takes a cluster of its own: one replica, tiny extents, a retention of seconds, and trust in `user.name`."""

import json
from urllib.parse import urlsplit

import requests
from conftest import endpoints, run, shared_folder, until


def test_a_trusted_name_has_that_users_rights_and_gets_no_token():
    url = f"{endpoints()[0]}/webhdfs/v1"
    shared_folder("/shared")
    run("tarn", "mkdir", "/closed")
    assert requests.put(f"{url}/shared/ann?op=CREATE&user.name=ann", data=b"data").status_code == 201
    assert json.loads(run("tarn", "stat", "--json", "/shared/ann"))["owner"] == "ann"
    assert requests.put(f"{url}/closed/file?op=CREATE&user.name=ann").status_code == 403
    assert requests.get(f"{url}?op=GETDELEGATIONTOKEN&user.name=ann").json() == {"Token": None}
    assert requests.get(f"{url}?op=LISTSTATUS").status_code == 401


def test_every_gateway_sends_a_reader_to_the_one_beside_the_data():
    run("tarn", "put", "-", "/alone", input="data")
    (replica,) = json.loads(run("tarn", "locate", "--json", "/alone"))["extents"][0]["replicas"]
    gateways = {node["name"]: node["gateway"] for node in json.loads(run("tarn", "status", "--json"))["nodes"]}
    for endpoint in endpoints():
        answer = requests.get(f"{endpoint}/webhdfs/v1/alone?op=OPEN&user.name=ann")
        assert (urlsplit(answer.url).netloc, answer.content) == (gateways[replica["node"]], b"data")


def test_an_abandoned_upload_is_collected_and_a_completed_one_stays(s3, bucket):
    def stored():
        return sum(json.loads(run("tarn", "df", "--json"))[kind] for kind in ["live", "retained", "pending"])

    before = stored()
    for key in ["completed", "abandoned"]:
        upload = {"Bucket": bucket, "Key": key}
        upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
        etag = s3.upload_part(**upload, PartNumber=1, Body=b"x" * 1000)["ETag"]
        if key == "completed":
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert stored() == before + 2000
    until(lambda: stored() == before + 1000 and not s3.list_multipart_uploads(Bucket=bucket).get("Uploads"))
    assert s3.get_object(Bucket=bucket, Key="completed")["Body"].read() == b"x" * 1000


def test_locations_come_whole_however_many_pages_they_take():
    run("tarn", "put", "-", "/long", input="x" * (1100 << 16))
    url = f"{endpoints()[0]}/webhdfs/v1/long?op=GETFILEBLOCKLOCATIONS&user.name=ann&offset=70000&length={1090 << 16}"
    blocks = requests.get(url).json()["BlockLocations"]["BlockLocation"]
    assert [block["offset"] >> 16 for block in blocks] == list(range(1, 1092))
