"""The console, in headless Chromium. With SCREENSHOTS set to a folder, it saves pictures there."""

import http.server
import os
import re
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect, sync_playwright

from harness.server import Server, add_user
from support import eventually, put_files

HTTP = ["--http-listen", "127.0.0.1:0"]
MARKUP = "<img src=x onerror=window.ran=1><b>&amp;"
ENDLESS = "select count(*) from generate_series(1, 1000000000000)"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    # A name that a stranger has pointed at this machine. No other name is looked up.
    flags += ["--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def page(browser):
    """It fails its test if a script does, or if the policy had to stop anything."""
    with browser.new_context(viewport={"width": 1100, "height": 720}) as context:
        page, problems = context.new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "console", lambda line: re.search("Policy|Trusted", line.text) and problems.append(line)
        )
        page.problems = problems
        yield page
        assert problems == []


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path / "store", *HTTP) as running:
        yield running


def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def go(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def run(page, sql):
    go(page, "SQL")
    page.get_by_label("SQL").fill(sql)
    page.get_by_role("button", name="Run").click()


def figure(page, label):
    return page.locator("dl div", has=page.get_by_text(label, exact=True)).locator("dd")


def states(server):
    sql = f"select state from system.queries where sql = '{ENDLESS}' order by id"
    return server.query(sql)["state"].to_pylist()


def test_the_cluster_page_follows_failures_and_their_repair(tmp_path, page):
    with Server(tmp_path / "store", *HTTP, "--upkeep-rate", "40kB") as server:
        put_files(server, tmp_path, 12)
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(server.http_url)
        expect(page.get_by_role("status")).to_have_text(
            "Healthy. 3 more nodes may fail without loss."
        )
        server.delete_nodes(1, 4)
        expect(page.get_by_role("status")).to_contain_text("readable. 1 more node may fail")
        expect(figure(page, "Nodes up")).to_have_text("7 of 9")
        expect(figure(page, "Degraded stripes")).to_have_text("12 of 12")
        picture(page, "degraded")
        repair = subprocess.Popen(server.command("repair"), stdout=subprocess.DEVNULL)
        expect(page.get_by_text(re.compile(r"Repairing: [1-9]\d* of"))).to_be_visible()
        picture(page, "repairing")
        assert repair.wait() == 0
        expect(page.get_by_role("status")).to_contain_text("Healthy")
        expect(page.get_by_role("progressbar")).to_have_count(0)
        assert all(url.startswith(server.http_url) for url in requested)


def test_the_pictures_agree_with_the_system_tables(server, page, tpch_folder, parquet):
    lineitem = pq.read_table(tpch_folder / "lineitem.parquet")
    server.run("put", parquet("lineitem", lineitem, row_group_size=2500), "--table", "lineitem")
    page.goto(server.http_url)
    go(page, "Objects")
    go(page, "public/lineitem/lineitem.parquet")
    expect(page.locator(".legend li")).to_have_text(lineitem.column_names)
    drawn = page.eval_on_selector_all(
        ".piece",
        "all => all.map(p => [p.title, p.parentNode.parentNode.previousSibling.textContent])",
    )
    chunks = server.query("select * from system.chunks where not split").to_pylist()
    assert {(title.rsplit(", ", 1)[0], node) for title, node in drawn if "split" not in title} == {
        (f"{c['column_name']}, row group {c['row_group']}", f"node {c['node']}") for c in chunks
    }
    picture(page, "object")

    sql = """select l_orderkey, l_shipdate, l_extendedprice, l_comment
from lineitem
where l_orderkey > 20000 and l_quantity = 50 and l_discount = 0.10 and l_tax = 0"""
    run(page, sql)
    expect(figure(page, "Rows")).to_have_text(str(server.query(sql).num_rows))
    figures = server.query("select * from system.queries order by id").to_pylist()[-3]
    assert figures["sql"] == sql and figures["chunks_pruned"] > 0
    assert page.locator(".chunks .pruned").count() == figures["chunks_pruned"]
    assert page.locator(".chunks .projected").count() == figures["chunks_projected_remotely"] > 0
    assert page.locator(".chunks .filtered").count() > 0
    expect(figure(page, "Saved")).to_contain_text(re.compile(r"\(9\d"))
    picture(page, "sql")
    run(page, "set facstore.pushdown = 'never'")
    expect(page.get_by_text("Done.")).to_be_visible()
    run(page, sql)
    expect(page.locator(".chunks .fetched").first).to_be_visible()
    assert page.locator(".chunks .projected, .chunks .filtered").count() == 0
    run(page, "select * from lineitem")
    expect(figure(page, "Rows")).to_have_text("the first 1,000")


def test_a_query_can_be_cancelled_from_either_page(server, page):
    page.goto(server.http_url)
    run(page, ENDLESS)
    eventually(lambda: states(server) == ["running"])
    page.get_by_role("button", name="Cancel").click()
    eventually(lambda: states(server) == ["cancelled"])
    other = subprocess.Popen(server.command("sql", ENDLESS), stderr=subprocess.DEVNULL)
    go(page, "Queries")
    expect(page.get_by_text("running", exact=True)).to_be_visible()
    picture(page, "queries")
    page.locator("tr", has_text=ENDLESS).get_by_role("button", name="Cancel").click()
    assert other.wait() != 0 and states(server) == ["cancelled"] * 2


def test_markup_stays_text(server, page, parquet):
    server.run("put", parquet("f", {MARKUP: [MARKUP]}), "--key", f"public/{MARKUP}/?#{MARKUP}")
    page.goto(server.http_url)

    def assert_shown(times):
        expect(page.get_by_text(MARKUP)).to_have_count(times)
        assert page.locator("main img, main b").count() == 0 and not page.evaluate("window.ran")

    go(page, "Objects")
    assert_shown(1)
    page.get_by_text(MARKUP).click()
    assert_shown(2)
    run(page, f'select * from "{MARKUP}"')
    expect(page.locator("td")).to_have_text(MARKUP)
    expect(page.locator("th")).to_have_text(MARKUP)
    run(page, f'select "{MARKUP}"')
    expect(page.get_by_role("alert")).to_contain_text(MARKUP)
    go(page, "Queries")
    assert_shown(3)


def test_logins_and_roles_are_those_of_flight(tmp_path, page):
    for name, role in {"ann": "admin", "rae": "reader"}.items():
        add_user(tmp_path / "store", name, role, f"{name}'s pässword")

    def log_in(name, password):
        page.get_by_label("User").fill(name)
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Log in").click()

    with Server(tmp_path / "store", *HTTP) as server:
        page.goto(server.http_url)
        log_in("ann", "wrong")
        expect(page.get_by_role("alert")).to_have_text("wrong user name or password")
        log_in("ann", "ann's pässword")
        expect(page.get_by_text("ann (admin)")).to_be_visible()
        run(page, "create table secret as select 1")
        expect(page.get_by_text("Done.")).to_be_visible()
        page.get_by_role("button", name="Log out").click()
        log_in("rae", "rae's pässword")
        expect(page.get_by_label("SQL")).to_have_value("")
        run(page, "drop table secret")
        expect(page.get_by_role("alert")).to_contain_text("rae")
        page.reload()
        go(page, "Queries")
        expect(page.locator("code")).to_have_text(["drop table secret"])
        assert page.context.cookies() == []


@contextmanager
def other_site():
    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("content-type", "text/html")
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}"
        site.shutdown()


def test_another_site_cannot_drive_it(tmp_path, page):
    send = """async ([url, options]) => {
        const body = JSON.stringify("create table made as select 1");
        const sent = fetch(url + "/api/sql", { method: "POST", body, ...options });
        return sent.then(response => response.status, () => 0);
    }"""
    own = {"headers": {"x-facstore-console": "1"}}
    with (
        Server(tmp_path / "store", *HTTP, "--http-host", "own.test") as server,
        other_site() as site,
    ):
        page.goto(site)
        for options in [{}, {"mode": "no-cors"}, own, {"mode": "no-cors", **own}]:
            assert page.evaluate(send, [server.http_url, options]) == 0
        page.set_content(f'<iframe src="{server.http_url}"></iframe>')
        assert page.frames[1].locator("nav").count() == 0
        page.problems.clear()

        page.goto(server.http_url.replace("127.0.0.1", "rebound.test"))
        expect(page.get_by_role("alert")).to_contain_text("--http-host")
        assert page.evaluate(send, ["", own]) == 403 and server.report("ls") == []
        page.goto(server.http_url.replace("127.0.0.1", "own.test"))
        assert page.evaluate(send, ["", own]) == 200 and server.report("ls") != []
