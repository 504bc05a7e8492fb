"""Checksums and multipart uploads: the ways in which S3 servers have lost or mangled data."""

import base64
import hashlib
import http.client
import random
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from harness import s3 as s3_parts
from harness.cluster import Cluster
from harness.proxy import Fate
from support import eventually, random_file, s3_error

KEY = {"Bucket": "lake", "Key": "key"}
FIRST = random.Random(0).randbytes(5 << 20)


@pytest.fixture(params=["plain", "tls"])
def either(request, tmp_path, certificates):
    """Over TLS boto3 sends its checksum in a trailer, and otherwise in a header."""
    tls = ["--tls-cert", certificates / "host.pem", "--tls-key", certificates / "host.key"]
    with s3_parts.gateway(tmp_path / "store", *(tls if request.param == "tls" else [])) as server:
        once = Config(retries={"max_attempts": 0})
        client = s3_parts.client(server.s3_url, verify=str(certificates / "ca.pem"), config=once)
        client.create_bucket(Bucket="lake")
        sent = []
        client.meta.events.register(
            "before-send", lambda request, **_: sent.append(request.headers)
        )
        yield client
        assert any("X-Amz-Trailer" in headers for headers in sent) == (request.param == "tls")


def content(s3):
    return s3.get_object(**KEY)["Body"].read()


def keys(server):
    return [found["key"] for found in server.report("ls")]


def begin(s3, *bodies, **options):
    upload = {**KEY, "UploadId": s3.create_multipart_upload(**KEY, **options)["UploadId"]}
    parts = [
        {"PartNumber": at, "ETag": s3.upload_part(**upload, PartNumber=at, Body=body)["ETag"]}
        for at, body in enumerate(bodies, 1)
    ]
    return upload, parts


def complete(s3, upload, parts, **options):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)


@pytest.mark.parametrize("size", [0, 100_000, 20_000_000])
def test_default_uploads_and_downloads(either, tmp_path, size):
    source, target = random_file(tmp_path / "source", size), tmp_path / "target"
    either.upload_file(str(source), "lake", "key")
    head = either.head_object(**KEY)
    assert "ContentEncoding" not in head and head["ETag"].endswith('-3"') == (size > 8 << 20)
    either.download_file("lake", "key", str(target))
    assert target.read_bytes() == content(either) == source.read_bytes()
    either.copy(KEY, "lake", "copy")
    assert either.get_object(Bucket="lake", Key="copy")["Body"].read() == source.read_bytes()


def test_a_range_has_no_checksum_of_the_whole(either, tmp_path):
    data = random.Random(1).randbytes(20_000_000)
    either.put_object(**KEY, Body=data)
    assert "ChecksumCRC32" in either.get_object(**KEY)
    assert "ChecksumCRC32" not in either.get_object(**KEY, Range="bytes=0-9")
    either.download_file("lake", "key", str(tmp_path / "target"))
    assert (tmp_path / "target").read_bytes() == data


def send(server, path, body, headers, payload):
    request = AWSRequest("PUT", server.s3_url + path, {**headers, "x-amz-content-sha256": payload})
    keys = Credentials(s3_parts.ACCESS_KEY, s3_parts.SECRET_KEY)
    SigV4Auth(keys, "s3", "us-east-1").add_auth(request)
    connection = http.client.HTTPConnection(server.s3_url.removeprefix("http://"))
    connection.request("PUT", path, body, dict(request.headers))
    reply = connection.getresponse()
    return reply.status, reply.read().decode()


@pytest.mark.parametrize("in_part", [False, True])
def test_a_wrong_or_missing_trailer_stores_nothing(gateway, s3, in_part):
    path = "/lake/key" + (f"?partNumber=1&uploadId={begin(s3)[0]['UploadId']}" if in_part else "")
    before = keys(gateway)
    headers = {"x-amz-trailer": "x-amz-checksum-crc32", "x-amz-decoded-content-length": "10"}
    crc = base64.b64encode(zlib.crc32(b"helloworld").to_bytes(4))
    first, both = b"5\r\nhello\r\n", b"5\r\nhello\r\n5\r\nworld\r\n"

    def attempt(chunks, checksum=None):
        end = b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % checksum if checksum else b""
        return send(gateway, path, chunks + end, headers, "STREAMING-UNSIGNED-PAYLOAD-TRAILER")

    refusals = [
        (attempt(both, b"AAAAAA=="), "BadDigest"),
        (attempt(both + b"0\r\n\r\n"), "BadDigest"),
        (attempt(first), "IncompleteBody"),
        (attempt(both + first, crc), "IncompleteBody"),
        (attempt(b"not chunks\r\n"), "IncompleteBody"),
        (send(gateway, path, b"x", {}, "0" * 64), "XAmzContentSHA256Mismatch"),
    ]
    for (status, text), code in refusals:
        assert status == 400 and f"<Code>{code}<" in text
    assert keys(gateway) == before
    assert attempt(both, crc)[0] == 200 and len(keys(gateway)) == len(before) + 1


def test_each_checksum_is_verified_and_kept(s3):
    # The check values that each algorithm's definition gives for these bytes.
    data = b"123456789"
    sums = {"CRC32": "cbf43926", "CRC32C": "e3069283", "CRC64NVME": "ae8b14860a799888"}
    sums |= {name: hashlib.new(name, data).hexdigest() for name in ["SHA1", "SHA256"]}
    once = s3_parts.client(
        s3.meta.endpoint_url,
        config=Config(retries={"max_attempts": 0}, response_checksum_validation="when_required"),
    )
    for name, digits in {**sums, "MD5": hashlib.md5(data).hexdigest()}.items():
        field = "ContentMD5" if name == "MD5" else f"Checksum{name}"
        value = base64.b64encode(bytes.fromhex(digits)).decode()
        once.put_object(**KEY, Body=data, **{field: value})
        with s3_error("BadDigest"):
            once.put_object(**KEY, Body=b"other", **{field: value})
        head = once.head_object(**KEY, ChecksumMode="ENABLED")
        assert head["ContentLength"] == 9 and (name == "MD5" or head[field] == value)


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_a_multipart_object_has_s3s_etag_and_checksum(gateway, s3, kind):
    bodies = [FIRST, b"end"]
    options = {"ChecksumAlgorithm": "CRC32", "ChecksumType": kind, "Metadata": {"a": "b"}}
    upload, parts = begin(s3, *bodies, b"left out", **options)
    gateway.restart()
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 2})
    assert [part["Size"] for page in pages for part in page["Parts"]] == [len(FIRST), 3, 8]
    assert "Contents" not in s3.list_objects_v2(Bucket="lake")

    done = complete(s3, upload, parts[:2])
    md5s = b"".join(hashlib.md5(body).digest() for body in bodies)
    crcs = b"".join(zlib.crc32(body).to_bytes(4) for body in bodies)
    crc = zlib.crc32(crcs if kind == "COMPOSITE" else b"".join(bodies)).to_bytes(4)
    assert done["ETag"] == f'"{hashlib.md5(md5s).hexdigest()}-2"'
    assert done["ChecksumCRC32"] == base64.b64encode(crc).decode() + "-2" * (kind == "COMPOSITE")
    assert content(s3) == FIRST + b"end" and keys(gateway) == ["lake/key"]
    second = s3.get_object(**KEY, PartNumber=2)
    assert (second["Body"].read(), second["PartsCount"]) == (b"end", 2)
    assert second["Metadata"] == {"a": "b"}


def test_a_wrong_list_of_parts_leaves_the_upload_open(gateway, s3):
    upload, parts = begin(s3, FIRST, b"small", b"end")
    one, two, three = parts
    wrong = {
        "EntityTooSmall": parts,
        "InvalidPartOrder": [three, one],
        "InvalidPart": [one, {**three, "ETag": two["ETag"]}],
        "MalformedXML": [],
    }
    for code, listed in wrong.items():
        with s3_error(code):
            complete(s3, upload, listed)
    with s3_error("NoSuchUpload"):
        complete(s3, {**upload, "Key": "other"}, [one])
    with s3_error("InvalidArgument"):
        s3.upload_part(**upload, PartNumber=10_001)
    s3.put_object(**KEY, Body=b"in the way")
    with s3_error("PreconditionFailed"):
        complete(s3, upload, [one], IfNoneMatch="*")
    with s3_error("InvalidBucketName"):
        s3.copy_object(**KEY, CopySource={"Bucket": "system", "Key": keys(gateway)[1][7:]})

    first = complete(s3, upload, [one, three])
    assert complete(s3, upload, [one, three])["ETag"] == first["ETag"]
    for late in [lambda: complete(s3, upload, [one]), lambda: s3.abort_multipart_upload(**upload)]:
        with s3_error("NoSuchUpload"):
            late()
    assert content(s3) == FIRST + b"end"


def test_slow_copies_and_completions_keep_their_client_and_their_outcome(tmp_path, bucket):
    nodes = ",".join(f"{bucket.url}/n{at}" for at in range(2))
    flags = [*bucket.flags(hedge=False), "--code", "1+1", "--node-dir", nodes]
    with s3_parts.gateway(tmp_path / "store", *flags) as server:
        s3_parts.client(server.s3_url).create_bucket(Bucket="lake")
        upload, parts = begin(s3_parts.client(server.s3_url), b"data")
        hasty = Config(read_timeout=3, retries={"max_attempts": 0})
        s3 = s3_parts.client(server.s3_url, config=hasty)
        # Writing an object's blocks and then its manifests takes twice this.
        slow = {"PUT": Fate(first_byte_seconds=2)}
        bucket.proxy.decide = lambda r: (
            Fate() if "retired" in r.path else slow.get(r.method, Fate())
        )
        assert complete(s3, upload, parts)["ETag"].endswith('-1"')
        copied = s3.copy_object(Bucket="lake", Key="copy", CopySource=KEY)
        assert copied["CopyObjectResult"]["ETag"] == f'"{hashlib.md5(b"data").hexdigest()}"'

        def overtake():
            eventually(lambda: any(r.method == "PUT" for r in bucket.proxy.take()))
            slow.clear()
            s3_parts.client(server.s3_url).put_object(Bucket="lake", Key="late")

        bucket.proxy.take()
        with ThreadPoolExecutor(1) as pool, s3_error("PreconditionFailed"):
            pool.submit(overtake)
            s3.copy_object(Bucket="lake", Key="late", CopySource=KEY, IfNoneMatch="*")


def test_open_uploads_are_listed_and_go_with_their_bucket(gateway, s3):
    names = ["b", "a/1", "b", "a/2", "c"]
    ids = [s3.create_multipart_upload(Bucket="lake", Key=name)["UploadId"] for name in names]
    paginator, small = s3.get_paginator("list_multipart_uploads"), {"PageSize": 1}
    pages = paginator.paginate(Bucket="lake", PaginationConfig=small)
    found = [(one["Key"], one["UploadId"]) for page in pages for one in page["Uploads"]]
    assert found == sorted(zip(names, ids, strict=True))
    all = paginator.paginate(
        Bucket="lake", Delimiter="/", PaginationConfig=small
    ).build_full_result()
    assert all["CommonPrefixes"] == [{"Prefix": "a/"}] and len(all["Uploads"]) == 3
    begin(s3, b"part")
    s3.delete_bucket(Bucket="lake")
    assert keys(gateway) == []


def test_parts_that_a_crash_left_are_swept_and_no_others(gateway, s3):
    (ended, _), (going_on, parts) = begin(s3, b"x"), begin(s3, b"y")
    gateway.run("rm", f"system/uploads/lake/{ended['UploadId']}")
    gateway.restart()
    eventually(lambda: len(keys(gateway)) == 2)
    complete(s3, going_on, parts)
    assert content(s3) == b"y"


def test_complete_racing_itself_abort_and_a_new_part_on_several_nodes(tmp_path):
    with Cluster(tmp_path, 0, ["--code", "2+1"]) as cluster:
        nodes = [cluster.add(*s3_parts.gateway_flags()) for _ in range(3)]
        a, b, c = (s3_parts.client(node.s3_url) for node in nodes)
        a.create_bucket(Bucket="lake")
        dice = random.Random(3)

        def race(delay, call):
            time.sleep(delay)
            try:
                return call()
            except ClientError as error:
                assert error.response["Error"]["Code"] in ["NoSuchUpload", "InvalidPart"]

        for turn in range(12):
            a.put_object(**KEY, Body=b"before")
            upload, parts = begin(b, FIRST, b"end")
            calls = [
                lambda u=upload, p=parts: complete(a, u, p),
                lambda u=upload, p=parts: complete(b, u, p),
                lambda u=upload: c.upload_part(**u, PartNumber=2, Body=b"other"),
                lambda u=upload: c.abort_multipart_upload(**u),
            ]
            # Later turns give the two completions a longer and longer start.
            delays = [0, dice.random() / 20, *(dice.random() * turn / 10 for _ in range(2))]
            with ThreadPoolExecutor(4) as pool:
                one, two, _, aborted = pool.map(race, delays, calls)
            assert bool(one or two) != bool(aborted) or not (one or two or aborted)
            race(0, calls[3])
            nodes[turn % 3].run("gc")
            assert content(c) == (FIRST + b"end" if one or two else b"before")
            assert keys(nodes[0]) == ["lake/key"]
        a.delete_object(**KEY)
        eventually(lambda: nodes[0].run("gc") and not cluster.files())
