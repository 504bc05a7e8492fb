"""Buckets, objects and listings, through boto3 with its default settings."""

import base64
import hashlib
import random
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from harness.s3 import client
from support import fetched, s3_error

KEY = {"Bucket": "lake", "Key": "key"}


def content(s3, key="key", **options):
    return s3.get_object(Bucket="lake", Key=key, **options)["Body"].read()


def listed(s3, version="list_objects_v2", page=1000, **options):
    pages = s3.get_paginator(version).paginate(
        Bucket="lake", PaginationConfig={"PageSize": page}, **options
    )
    found = []
    for one in pages:
        names = [entry["Key"] for entry in one.get("Contents", [])]
        names += [entry["Prefix"] for entry in one.get("CommonPrefixes", [])]
        assert len(names) <= page and one.get("KeyCount", len(names)) == len(names)
        found += sorted(names)
    return found


def test_a_bucket_is_a_schema(gateway, s3):
    gateway.run("sql", "create schema from_sql; create table lake.t (a int)")
    gateway.run("put", "-", "--key", "implied/file", stdin="x")
    pages = s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 3})
    names = [bucket["Name"] for page in pages for bucket in page["Buckets"]]
    assert names == ["from_sql", "implied", "lake", "public"]
    with s3_error("BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket="lake")
    for name in ["Capital", "x", "system"]:
        with s3_error("InvalidBucketName"):
            s3.create_bucket(Bucket=name)
    with s3_error("BucketNotEmpty"):
        s3.delete_bucket(Bucket="lake")
    s3.delete_object(Bucket="implied", Key="file")
    s3.head_bucket(Bucket="implied")

    gateway.run("sql", "drop table lake.t")
    s3.delete_bucket(Bucket="lake")
    assert "does not exist" in gateway.refuse("sql", "create table lake.t (a int)")
    for call in [s3.get_object, s3.put_object, s3.delete_object, s3.create_multipart_upload]:
        with s3_error("NoSuchBucket"):
            call(**KEY)
    with s3_error("NoSuchBucket"):
        s3.list_objects_v2(Bucket="lake")


def test_an_object_keeps_its_bytes_and_headers_even_without_the_catalog(gateway, s3):
    data = random.Random(1).randbytes(3_000_000)
    about = {"ContentType": "text/x", "CacheControl": "no-cache", "Metadata": {"who": "a b"}}
    etag = s3.put_object(**KEY, Body=data, ContentEncoding="gzip", **about)["ETag"]
    assert etag == f'"{hashlib.md5(data).hexdigest()}"'
    gateway.kill()
    (gateway.data / "catalog.redb").unlink()
    gateway.delete_nodes(0, 4, 8)
    gateway.start()
    gateway.run("recover", "--accept-loss")

    head = s3.head_object(**KEY, ChecksumMode="ENABLED")
    crc = base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()
    expected = {**about, "ContentEncoding": "gzip", "ETag": etag, "ChecksumCRC32": crc}
    assert {name: head[name] for name in expected} == expected
    assert content(s3) == data == fetched(gateway, "lake/key")
    assert s3.get_object(**KEY, ResponseContentType="a/b")["ContentType"] == "a/b"
    entry = s3.list_objects_v2(Bucket="lake")["Contents"][0]
    assert (entry["ETag"], entry["Size"]) == (etag, len(data))
    assert entry["LastModified"] == head["LastModified"]


def test_ranges(s3):
    s3.put_object(**KEY, Body=b"0123456789")
    for asked, part in {"2-4": "234", "7-": "789", "-2": "89", "8-99": "89", "-99": None}.items():
        assert content(s3, Range=f"bytes={asked}").decode() == (part or "0123456789")
    reply = s3.get_object(**KEY, Range="bytes=2-4")
    assert reply["ContentRange"] == "bytes 2-4/10"
    assert reply["ResponseMetadata"]["HTTPStatusCode"] == 206
    with s3_error("InvalidRange"):
        content(s3, Range="bytes=10-")
    s3.put_object(**KEY, Body=b"")
    assert content(s3) == b""
    with s3_error("NoSuchKey"):
        content(s3, "other")


def test_any_legal_key_is_safe(gateway, s3):
    keys = ["..", "../../escape", "a/../b", "./c", "/lead", "a//b", "folder/", "é/😀 +%2F?#&=", " "]
    keys += ["<&>\"'", "tab\tand\nline", "k" * 1024, "\U0010ffff/\U0010ffff", "\\", " spaced "]
    for key in keys:
        s3.put_object(Bucket="lake", Key=key, Body=key.encode())
    assert [content(s3, key).decode() for key in keys] == keys
    assert listed(s3, page=4) == listed(s3, "list_objects", page=4) == sorted(keys)
    assert not list(gateway.data.parent.rglob("escape"))
    for key in keys:
        s3.copy_object(Bucket="public", Key="copy", CopySource={"Bucket": "lake", "Key": key})
        assert s3.get_object(Bucket="public", Key="copy")["Body"].read().decode() == key
    with s3_error("KeyTooLongError"):
        s3.put_object(Bucket="lake", Key="k" * 1025)

    doomed = {"Objects": [{"Key": key} for key in [*keys, "absent"]]}
    deleted = s3.delete_objects(Bucket="lake", Delete=doomed)["Deleted"]
    assert [entry["Key"] for entry in deleted] == [*keys, "absent"] and listed(s3) == []


def test_listings_agree_with_a_model_at_every_page_size(s3):
    dice = random.Random(2)
    keys = {"".join(dice.choices("ab/-\U0010ffff", k=dice.randint(1, 5))) for _ in range(120)}
    keys |= {f"a/many/{number}" for number in range(80)}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket="lake", Key=key), keys))

    def expected(prefix, delimiter, after):
        def entry(key):
            head, found, _ = key[len(prefix) :].partition(delimiter or "\0")
            return prefix + head + found

        return sorted({entry(k) for k in keys if k.startswith(prefix) and entry(k) > after})

    for _ in range(40):
        prefix, after = dice.choice(["", "a", "a/", "b/", "zz"]), dice.choice(["", "", "a/b", "b"])
        delimiter, page = dice.choice(["", "/", "/", "-", "ab"]), dice.choice([2, 7, 1000])
        options = {
            "page": page if delimiter else page * 9,
            "Prefix": prefix,
            "Delimiter": delimiter,
        }
        wanted = expected(prefix, delimiter, after)
        assert listed(s3, StartAfter=after, **options) == wanted
        assert listed(s3, "list_objects", Marker=after, **options) == wanted
    with s3_error("InvalidArgument"):
        s3.list_objects_v2(Bucket="lake", ContinuationToken="?")


def test_conditional_reads_and_copies(s3):
    etag = s3.put_object(**KEY, Body=b"x", Metadata={"a": "1"})["ETag"]
    at = s3.head_object(**KEY)["LastModified"]
    before = at - timedelta(seconds=1)
    assert content(s3, IfMatch=etag, IfUnmodifiedSince=before) == b"x"
    assert content(s3, IfNoneMatch='"other"', IfModifiedSince=at) == b"x"
    assert content(s3, IfModifiedSince=before, IfUnmodifiedSince=at) == b"x"
    for condition in [{"IfMatch": '"other"'}, {"IfUnmodifiedSince": before}]:
        with s3_error("PreconditionFailed"):
            content(s3, **condition)
    for condition in [{"IfNoneMatch": etag}, {"IfModifiedSince": at}]:
        with s3_error("304"):
            content(s3, **condition)

    copy = {"Bucket": "lake", "Key": "copy"}
    with s3_error("PreconditionFailed"):
        s3.copy_object(**copy, CopySource=KEY, CopySourceIfNoneMatch=etag)
    assert s3.copy_object(**copy, CopySource=KEY)["CopyObjectResult"]["ETag"] == etag
    assert s3.head_object(**copy)["Metadata"] == {"a": "1"}
    s3.copy_object(**copy, CopySource=copy, MetadataDirective="REPLACE", Metadata={"b": "2"})
    assert (s3.head_object(**copy)["Metadata"], content(s3, "copy")) == ({"b": "2"}, b"x")


@pytest.mark.parametrize("exists", [False, True])
def test_of_racing_conditional_writes_just_one_wins(s3, exists):
    etag = s3.put_object(**KEY, Body=b"old")["ETag"] if exists else None
    condition = {"IfMatch": etag} if exists else {"IfNoneMatch": "*"}

    def write(number):
        try:
            s3.put_object(**KEY, Body=b"%d" % number, **condition)
            return b"%d" % number
        except ClientError as error:
            assert error.response["Error"]["Code"] == "PreconditionFailed"

    with ThreadPoolExecutor(8) as pool:
        assert [won for won in list(pool.map(write, range(8))) if won] == [content(s3)]
    with s3_error("PreconditionFailed"):
        s3.delete_object(**KEY, IfMatch='"other"')
    s3.delete_object(**KEY, IfMatch=s3.head_object(**KEY)["ETag"])
    assert listed(s3) == []


def test_what_cannot_be_honoured_is_refused(s3):
    wishes = [
        {"ServerSideEncryption": "AES256"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"ACL": "public-read"},
        {"Tagging": "a=b"},
        {"WriteOffsetBytes": 5},
    ]
    for wish in wishes:
        with s3_error("NotImplemented", "header"):
            s3.put_object(**KEY, Body=b"x", **wish)
    with s3_error("MetadataTooLarge"):
        s3.put_object(**KEY, Metadata={"a": "x" * 9000})
    assert listed(s3) == []
    s3.put_object(**KEY)
    with s3_error("NotImplemented", "versions"):
        s3.delete_object(**KEY, VersionId="old")
    assert listed(s3) == ["key"]


def test_lost_nodes_are_an_error_and_never_a_short_object(gateway, s3):
    s3.put_object(**KEY, Body=bytes(1_000_000))
    gateway.delete_nodes(0, 1, 2, 3)
    once = client(gateway.s3_url, config=Config(retries={"max_attempts": 0}))
    with s3_error("ServiceUnavailable"):
        content(once)
    with s3_error("ServiceUnavailable"):
        once.put_object(**KEY, Body=b"x")
