"""The status page in headless Chromium. Set SCREENSHOT to a path to keep a picture of it."""

import os
import shutil
import signal

import pytest
import redis
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors


def test_a_failover_unfolds_without_a_reload(page, http, node):
    cluster = redis.RedisCluster(*node)
    cluster.mset_nonatomic({f"user:{i}": "x" * 100 for i in range(12_000)})
    page.goto(f"http://{http.host}:{http.port}")
    expect(page.locator("#state")).to_have_text("healthy")
    expect(page.locator("#slots div")).to_have_count(3)
    expect(page.locator("#totals")).to_contain_text("12,000")
    expect(page.locator("#sentinels .badge", has_text="leader")).to_have_count(1)

    master = cluster.get_node_from_key("c")
    successor = cluster.get_node_from_key("c", replica=True)
    old, new = (page.locator("tr", has_text=server.name) for server in (master, successor))
    expect(old).to_contain_text("serving")
    os.kill(cluster.info(target_nodes=master)["process_id"], signal.SIGKILL)

    expect(new).to_contain_text("serving")
    expect(old).to_contain_text("down")
    expect(old.locator(".votes .bad")).to_have_count(3)
    expect(page.locator("#events")).to_contain_text("+switch-master")
    expect(page.locator("#state")).to_have_text("degraded")
    if path := os.environ.get("SCREENSHOT"):
        page.screenshot(path=path, full_page=True)


def test_outside_text_stays_text_and_silence_is_shown(page, http):
    def tamper(route):
        status = route.fetch().json()
        status["reporter"] = status["sentinels"][0]["address"] = MARKUP
        status["shards"][0]["nodes"][0].update(address=MARKUP, zone=MARKUP)
        status["events"] = [{"unix_ms": 0, "channel": MARKUP, "text": MARKUP}]
        status["moves"] = [{"slots": [[0, 999]], "source": MARKUP, "target": "shard-1"}]
        route.fulfill(json=status)

    page.route("**/status.json", tamper)
    page.goto(f"http://{http.host}:{http.port}")
    for part in ("#source", "#sentinels", "table", "#events", "#moves"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator("#slots .moving")).to_have_count(1)

    page.route("**/status.json", lambda route: route.abort())
    expect(page.locator("#warning")).to_contain_text("does not answer")
    page.unroute_all(behavior="ignoreErrors")
