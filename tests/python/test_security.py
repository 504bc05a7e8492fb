"""Logins, roles, tokens and tickets."""

import base64
import json
import re
import stat
import time

import pyarrow as pa
import pytest
from adbc_driver_manager import Error
from flightsql import flightsql_pb2 as sql
from google.protobuf.any_pb2 import Any
from pyarrow import flight

from harness.cluster import Cluster
from harness.server import Server, add_user, query, user_command
from support import rows

ROLES = ["reader", "writer", "admin"]
command = flight.FlightDescriptor.for_command


def password(name):
    return f"the password of {name}"


@pytest.fixture(scope="module")
def users(tmp_path_factory):
    folder = tmp_path_factory.mktemp("users")
    for role in ROLES:
        add_user(folder, role, role, password(role))
    return (folder / "users.toml").read_text()


@pytest.fixture
def start(tmp_path, users):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/users.toml").write_text(users)
    env = {"FACSTORE_USER": "admin", "FACSTORE_PASSWORD": password("admin")}
    return lambda *flags: Server(tmp_path / "store", *flags, env=env)


def log_in(client, name):
    return flight.FlightCallOptions(headers=[client.authenticate_basic_token(name, password(name))])


def packed(message):
    wrapper = Any()
    wrapper.Pack(message)
    return wrapper.SerializeToString()


def own(name, **fields):
    return Any(type_url=f"facstore.{name}", value=json.dumps(fields).encode()).SerializeToString()


def calls(client, options):
    """Every RPC and action, with the least role that may use it."""
    data = pa.table({"n": [1]})

    def put(descriptor):
        with client.do_put(descriptor, data.schema, options)[0] as writer:
            writer.write_table(data)

    def action(name, body=b"{}"):
        return lambda: list(client.do_action((name, body), options))

    def prepare(text):
        request = sql.ActionCreatePreparedStatementRequest(query=text)
        return action("CreatePreparedStatement", packed(request))

    # Field 1 says to create or append, and field 2 names the table.
    ingest = Any(
        type_url="type.googleapis.com/arrow.flight.protocol.sql.CommandStatementIngest",
        value=b"\x0a\x04\x08\x01\x10\x02\x12\x01t",
    )
    found = {
        "ListFlights": ("reader", lambda: list(client.list_flights(b"", options))),
        "ListActions": ("reader", lambda: client.list_actions(options)),
        "DoExchange": ("reader", lambda: client.do_exchange(command(b"x"), options)[1].read_all()),
        "tables": (
            "reader",
            lambda: client.do_get(
                flight.Ticket(packed(sql.CommandGetTables())), options
            ).read_all(),
        ),
        "get": (
            "reader",
            lambda: client.do_get(flight.Ticket(own("get", key="k")), options).read_all(),
        ),
        "put": ("writer", lambda: put(command(own("put", key="k")))),
        "put to a path": ("writer", lambda: put(flight.FlightDescriptor.for_path("t"))),
        "ingest": ("writer", lambda: put(command(ingest.SerializeToString()))),
        "CreatePreparedStatement": ("reader", prepare("select 1")),
    }
    writes = [
        "insert into t values (1)",
        "update t set n = 2",
        "delete from t where n = 3",
        "truncate t",
    ]
    writes += ["create table u (n int)", "create view v as select 1", "create schema s"]
    writes += ["drop table u", "drop view v", "drop schema s", "optimize t dimensions (n)"]
    for role, text in [("reader", "select * from t"), *(("writer", text) for text in writes)]:
        update = command(packed(sql.CommandStatementUpdate(query=text)))
        found[f"info {text}"] = (
            role,
            lambda text=text: client.get_flight_info(command(text), options),
        )
        found[f"schema {text}"] = role, lambda text=text: client.get_schema(command(text), options)
        found[f"ticket {text}"] = (
            role,
            lambda text=text: client.do_get(flight.Ticket(text), options).read_all(),
        )
        found[f"update {text}"] = role, lambda update=update: put(update)
        found[f"prepare {text}"] = role, prepare(text)
    actions = {
        "reader": "ClosePreparedStatement CancelFlightInfo CancelQuery SetSessionOptions "
        "GetSessionOptions CloseSession facstore.list facstore.inspect facstore.status "
        "facstore.suggest",
        "writer": "facstore.delete facstore.compact facstore.optimize",
        "admin": "facstore.scrub facstore.repair facstore.drain facstore.rebalance facstore.gc "
        "facstore.recover",
    }
    return found | {
        name: (role, action(name)) for role, names in actions.items() for name in names.split()
    }


@pytest.mark.parametrize("role", [None, *ROLES])
def test_each_role_is_refused_exactly_what_it_may_not_do(start, role):
    with start() as server, flight.connect(server.url) as client:
        server.run("sql", "create table t (n bigint); insert into t values (3)")
        before = server.report("ls")
        everything = calls(client, log_in(client, role) if role else None)
        assert {action.type for action in client.list_actions(log_in(client, "admin"))} <= set(
            everything
        )
        for name, (needs, call) in everything.items():
            refusal = None
            try:
                call()
            except (pa.ArrowException, OSError) as error:
                # Other errors come from calls that were let in, and then found wanting.
                refusal = re.match("Flight returned (unauth\\w+)", str(error))
            if role is None:
                assert refusal and refusal[1] == "unauthenticated", name
            elif ROLES.index(role) < ROLES.index(needs):
                assert refusal and refusal[1] == "unauthorized", name
            else:
                assert not refusal, name
        assert (server.report("ls") == before) == (role in [None, "reader"])


def test_passwords_of_every_length(server):
    passwords = ["a", "ab", "abc", "with:colon é"]
    for number, text in enumerate(passwords):
        add_user(server.data, f"user{number}", "reader", text)
    for number, text in enumerate(passwords):
        with server.connect(username=f"user{number}", password=text) as connection:
            assert rows(query(connection, "select 1")) == [(1,)]
    assert "needs a user name" in server.refuse("status")
    stored = server.data / "users.toml"
    assert "$argon2id$" in stored.read_text() and "colon" not in stored.read_text()
    assert stat.S_IMODE(stored.stat().st_mode) == 0o600


def test_changes_to_users_apply_at_once_and_a_lost_file_opens_nothing(start):
    with start() as server, flight.connect(server.url) as client:
        reader, writer = log_in(client, "reader"), log_in(client, "writer")
        user_command(server.data, "role", "reader", "writer")
        client.get_flight_info(command("create schema s"), reader)
        user_command(server.data, "password", "reader", stdin="another\n")
        user_command(server.data, "rm", "writer")
        assert user_command(server.data, "ls").split()[4:] == ["admin", "admin", "reader", "writer"]
        for spoil in [
            lambda path: None,
            lambda path: path.write_text("nonsense"),
            lambda path: path.unlink(),
        ]:
            spoil(server.data / "users.toml")
            for options in [reader, writer, None]:
                with pytest.raises(flight.FlightUnauthenticatedError):
                    client.list_actions(options)
            server.run("status")


def test_stale_forged_and_malformed_tokens_and_tickets(start, tmp_path):
    def flipped(data):
        return [
            data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
            for at in range(len(data) - 60, len(data), 7)
        ]

    with start("--token-lifetime", "3s") as server, Server(tmp_path / "other") as other:
        with flight.connect(server.url) as client, flight.connect(other.url) as elsewhere:
            _, bearer = client.authenticate_basic_token("reader", password("reader"))
            with_token = lambda token: flight.FlightCallOptions(headers=[(b"authorization", token)])  # noqa: E731
            ticket = (
                client.get_flight_info(command("select 1"), with_token(bearer)).endpoints[0].ticket
            )
            assert client.do_get(ticket, with_token(bearer)).read_all().num_rows == 1

            raw = base64.urlsafe_b64decode(bearer[7:] + b"==")
            forgeries = [raw.replace(b"reader", b"writer"), raw[:-1], *flipped(b"." * 20 + raw)]
            tokens = [
                b"Bearer " + base64.urlsafe_b64encode(token).rstrip(b"=") for token in forgeries
            ]
            for token in [*tokens, b"Bearer ", b"Bearer !", b"Basic !", b"Basic eA==", b"x"]:
                with pytest.raises(flight.FlightUnauthenticatedError):
                    client.list_actions(with_token(token))

            foreign = elsewhere.get_flight_info(command("select 1")).endpoints[0].ticket.ticket
            forged = [
                ticket.ticket.replace(b"select 1", b"select 2"),
                *flipped(ticket.ticket),
                foreign,
            ]
            reader = log_in(client, "reader")
            for bad in [
                *forged,
                ticket.ticket[:-5],
                b"",
                b"\xff\xfe",
                packed(sql.TicketStatementQuery()),
            ]:
                with pytest.raises(pa.ArrowInvalid):
                    client.do_get(flight.Ticket(bad), reader).read_all()
            with pytest.raises(pa.ArrowInvalid, match="not issued to you"):
                client.do_get(ticket, log_in(client, "admin"))
            with pytest.raises(pa.ArrowInvalid, match="not one of your prepared"):
                client.get_flight_info(
                    command(packed(sql.CommandPreparedStatementQuery())), log_in(client, "admin")
                )

            # A connection in use is given new tokens, while the idle token runs out.
            with server.connect(username="reader", password=password("reader")) as connection:
                for _ in range(8):
                    time.sleep(0.5)
                    query(connection, "select 1")
            with pytest.raises(flight.FlightUnauthenticatedError, match="expired"):
                client.list_actions(with_token(bearer))
            with pytest.raises(pa.ArrowInvalid, match="expired"):
                client.do_get(ticket, log_in(client, "reader"))


def test_tokens_and_tickets_hold_across_nodes_and_restarts(tmp_path, users):
    (tmp_path / "users.toml").write_text(users)
    with Cluster(tmp_path, 3, ["--code", "2+1", "--users", tmp_path / "users.toml"]) as cluster:
        with flight.connect(cluster[0].url) as first:
            options = log_in(first, "writer")
            first.get_flight_info(command("create table t as select 7 as n"), options)
            ticket = first.get_flight_info(command("select n from t"), options).endpoints[0].ticket
        cluster[1].restart()
        cluster[0].kill()
        with flight.connect(cluster[1].url) as second:
            assert rows(second.do_get(ticket, options).read_all()) == [(7,)]


def test_failed_logins_are_limited_and_no_secret_is_logged(start, users):
    with start("--log", "trace") as server, flight.connect(server.url) as client:
        _, bearer = client.authenticate_basic_token("reader", password("reader"))
        for name in ["reader"] * 5 + ["my-password-in-the-wrong-field"]:
            with pytest.raises(
                flight.FlightUnauthenticatedError, match="wrong user name or password"
            ):
                client.authenticate_basic_token(name, "a-wrong-guess")
        with pytest.raises(Error, match="too many failed logins"):
            server.connect(username="reader", password=password("reader"))
        client.list_actions(flight.FlightCallOptions(headers=[(b"authorization", bearer)]))
        server.attempt("sql", "select cast('a-private-value' as int)")
        log = server.log.read_text()
    key = users.split('token_key = "')[1].split('"')[0]
    secrets = [
        "the password",
        "wrong-guess",
        "wrong-field",
        "private-value",
        "argon2",
        "Basic",
        key,
        bearer[7:].decode(),
    ]
    assert "failed login" in log and not [secret for secret in secrets if secret in log]


def test_users_see_their_own_queries_and_admins_all(start):
    seen = {}
    with start() as server:
        for role in ROLES:
            with server.connect(username=role, password=password(role)) as connection:
                seen[role] = rows(query(connection, "select user_name from system.queries"))
            server.run("sql", f"create view by_{role} as select user_name from system.queries")
        with server.connect(username="reader", password=password("reader")) as connection:
            assert set(rows(query(connection, "select * from by_admin"))) == {("reader",)}
    assert (seen["reader"], seen["writer"]) == ([("reader",)], [("writer",)])
    assert set(seen["admin"]) == {(role,) for role in ROLES}


def test_tls_for_the_command_line_and_adbc(start, certificates):
    with start(
        "--tls-cert", certificates / "host.pem", "--tls-key", certificates / "host.key"
    ) as server:
        server.run("status", "--tls-ca", certificates / "ca.pem")
        assert "certificate" in server.refuse("status", "--tls-ca", certificates / "stranger.pem")
        assert "wrong user" in server.refuse(
            "status", "--tls-ca", certificates / "ca.pem", "--password", "x"
        )
        trust = {
            "adbc.flight.sql.client_option.tls_root_certs": (certificates / "ca.pem").read_text()
        }
        with server.connect(username="reader", password=password("reader"), **trust) as connection:
            assert rows(query(connection, "select 1")) == [(1,)]
