"""Keys, roles and presigned URLs."""

import http.client
import time
from urllib.parse import urlsplit

import pytest
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials

from harness.s3 import ACCESS_KEY, SECRET_KEY, client
from harness.s3 import gateway as start_gateway
from harness.server import Server, add_user, user_command
from support import s3_error

KEY = {"Bucket": "public", "Key": "a key"}


def fetch(method, url, body=None, headers=None):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    connection.request(method, f"{parts.path}?{parts.query}", body, headers or {})
    reply = connection.getresponse()
    return reply.status, reply.read().decode()


def new_key(data, name):
    return tuple(line.split("=")[1] for line in user_command(data, "key", name).splitlines())


def test_the_gateway_does_not_start_without_keys(tmp_path):
    for env in [{}, {"FACSTORE_S3_ACCESS_KEY": "alone"}]:
        with pytest.raises(RuntimeError, match="S3 clients need keys"):
            Server(tmp_path / "store", "--s3-listen", "127.0.0.1:0", env=env)
    env = {"FACSTORE_S3_ACCESS_KEY": "me", "FACSTORE_S3_SECRET_KEY": "my secret"}
    with Server(tmp_path / "store", "--s3-listen", "127.0.0.1:0", env=env) as server:
        assert len(client(server.s3_url, ("me", "my secret")).list_buckets()["Buckets"]) == 1


def test_a_key_has_its_users_role_at_each_request(tmp_path):
    data = tmp_path / "store"
    add_user(data, "ann", "writer", "secret")
    add_user(data, "bob", "reader", "secret")
    with Server(data, "--s3-listen", "127.0.0.1:0", "--log", "trace") as server:
        anns, bobs = new_key(data, "ann"), new_key(data, "bob")
        ann, bob = client(server.s3_url, anns), client(server.s3_url, bobs)
        assert bobs[0] in user_command(data, "ls") and bobs[1] not in user_command(data, "ls")
        ann.put_object(**KEY, Body=b"x")
        assert bob.get_object(**KEY)["Body"].read() == b"x"
        writes = [
            lambda: bob.put_object(**KEY),
            lambda: bob.delete_object(**KEY),
            lambda: bob.delete_objects(Bucket="public", Delete={"Objects": [{"Key": "a key"}]}),
            lambda: bob.copy_object(Bucket="public", Key="copy", CopySource=KEY),
            lambda: bob.create_multipart_upload(**KEY),
            lambda: bob.create_bucket(Bucket="bobs"),
        ]
        for write in writes:
            with s3_error("AccessDenied", "may only read"):
                write()
        with s3_error("SignatureDoesNotMatch"):
            client(server.s3_url, (anns[0], bobs[1])).list_buckets()
        with s3_error("InvalidRequest", "Version 4"):
            client(server.s3_url, anns, config=Config(signature_version="s3")).list_buckets()
        assert fetch("GET", f"{server.s3_url}/public/a%20key")[0] == 403

        user_command(data, "role", "bob", "writer")
        bob.put_object(**KEY)
        user_command(data, "revoke", bobs[0])
        user_command(data, "rm", "ann")
        for former in [ann, bob]:
            with s3_error("InvalidAccessKeyId"):
                former.list_buckets()
    log = server.log.read_text()
    assert anns[1] not in log and "Signature=" not in log


@pytest.mark.parametrize("version", [None, "s3v4"])
def test_a_presigned_url_allows_just_what_was_signed(gateway, version):
    s3 = client(gateway.s3_url, config=Config(signature_version=version))
    s3.put_object(Bucket="public", Key="private", Body=b"private")
    put, get = (s3.generate_presigned_url(call, KEY) for call in ["put_object", "get_object"])
    brief = s3.generate_presigned_url("get_object", KEY, ExpiresIn=1)
    assert fetch("PUT", put, b"shared")[0] == 200
    assert fetch("DELETE", get)[0] == fetch("GET", get.replace("a%20key", "private"))[0] == 403
    assert fetch("PUT", put, headers={"x-amz-copy-source": "public/private"})[0] == 403
    assert fetch("GET", get) == (200, "shared")
    time.sleep(2)
    assert "expired" in fetch("GET", brief)[1]


def test_a_bucket_may_be_in_the_host_name_and_is_never_misread(tmp_path):
    with start_gateway(tmp_path / "store", "--s3-domain", "s3.test") as server:

        def ask(method, url, body=None):
            """Signs for `url`, and sends that to the server whatever its host."""
            request = AWSRequest(method, url)
            S3SigV4QueryAuth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "any").add_auth(request)
            parts = urlsplit(request.url)
            here = f"{server.s3_url}{parts.path}?{parts.query}"
            return fetch(method, here, body, {"host": parts.netloc})

        assert ask("PUT", "http://public.s3.test:9000/a/b?x-amz-meta-from=url", b"x")[0] == 200
        for url in ["public.localhost/a/b", "s3.test/public/a/b", "other.test/public/a/b"]:
            assert ask("GET", f"http://{url}") == (200, "x")
        assert "--s3-domain" in ask("GET", "http://public.other.test/?list-type=2")[1]
        assert ask("PUT", "http://s3.test/public/a/b?x-amz-copy-source=public%2Fc")[0] == 501
        head = client(server.s3_url).head_object(Bucket="public", Key="a/b")
        assert (head["ContentLength"], head["Metadata"]) == (1, {"from": "url"})


def test_form_uploads_and_nonsense_are_refused(gateway):
    form = {"content-type": "multipart/form-data; boundary=x"}
    assert fetch("POST", f"{gateway.s3_url}/public", b"--x", form)[0] == 501
    for path in ["/%ff", "/public/%ff", "//", "/public?list-type=2&max-keys=x"]:
        assert fetch("GET", gateway.s3_url + path)[0] in [400, 403]
    client(gateway.s3_url, (ACCESS_KEY, SECRET_KEY)).head_bucket(Bucket="public")
