"""The page, its API, the metrics and health, on a service that runs against the simulator."""

import asyncio
import json
import queue
import shutil
import socket
import sqlite3
import subprocess
import threading
import urllib.error
import urllib.parse
import urllib.request

import pytest
from hybridloop.controller.monitoring.health import Health
from hybridloop.controller.runtime.pace import RealTime
from hybridloop.simulator.scenario import Event
from hybridloop.workflows.acceptance import TestStand
from playwright.sync_api import expect, sync_playwright

from ...support import ROOT, edit, free_port, need_program, scenario_in, service_in, wait_until, write

HOSTILE = "<img src=x onerror=window.broken=1>"
TOKEN = "a secret"


def fetch(url, body=None, token=None, method=None):
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"} if token else {}, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()
    except urllib.error.URLError:
        return 0, ""


class Served:
    """The service in a thread of its own, at about ten cycles a second."""

    def __init__(self, folder):
        scenario = scenario_in(folder, "request = 2")
        self.stand = TestStand(service_in(folder, '[http]\nlisten = "127.0.0.1:0"'), scenario, folder / "state", True)
        self.faults, self.stopping, self.cycles = queue.SimpleQueue(), False, []
        self.stand.between.append(self._between)
        self.stand.observers.append(self.cycles.append)
        self._thread = threading.Thread(target=lambda: asyncio.run(self.stand.run(1e9)), daemon=True)

    async def _between(self):
        await asyncio.sleep(0.1)
        self.stand.finished = self.stopping
        while not self.faults.empty():
            self.stand.rig.schedule(Event(at=self.stand.rig.seconds + 1, **self.faults.get()))

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: self.cycles and self.cycles[-1].mode == 2)
        self.url = self.stand.service.web.url
        return self

    def __exit__(self, *_):
        self.stopping = True
        self._thread.join()

    def post(self, action, body, token=TOKEN):
        return fetch(f"{self.url}/api/{action}", body, token)

    @property
    def setpoint(self):
        return self.stand.service.controller.objectives["y"].setpoint


@pytest.fixture
def served(lag, monkeypatch):
    monkeypatch.setenv("HYBRIDLOOP_TOKEN", TOKEN)
    edit(lag / "plant.toml", "[constants]", f'name = "{HOSTILE}"\n[constants]')
    edit(lag / "plant.toml", "noise = 0.01", f'noise = 0.01, unit = "{HOSTILE}"')
    with Served(lag) as served:
        yield served


def test_without_a_token_nothing_can_be_changed(lag, monkeypatch):
    monkeypatch.delenv("HYBRIDLOOP_TOKEN", raising=False)
    with Served(lag) as served:
        for action in ("setpoint", "lab", "acknowledge", "rollback", "step-test"):
            assert served.post(action, {"name": "y", "value": 11}, " ")[0] == 403
        assert json.loads(fetch(f"{served.url}/api/state")[1])["writable"] is False
        assert served.setpoint == 12


def test_changes_are_authorised_checked_and_recorded(served, lag):
    change = {"name": "y", "value": 11, "user": "day shift"}
    assert [served.post("setpoint", change, token)[0] for token in (None, "wrong")] == [401, 401]
    for body in (change | {"value": 31}, change | {"name": "u"}, b'{"name": "y", "value": NaN}', b"[", {"name": "y"}):
        assert served.post("setpoint", body)[0] == 400
    assert served.post("setpoint", b" " * 5000)[0] == 413
    assert served.post("request", {"value": 2})[0] == 404
    assert served.post("lab", {"name": "y", "value": 1})[0] == 400
    assert served.post("rollback", {})[0] == 409
    assert served.setpoint == 12
    assert served.post("setpoint", change)[0] == 200
    wait_until(lambda: abs(served.stand.rig.plant.truth()["y"] - 11) < 0.1)
    with sqlite3.connect(lag / "state" / "historian.sqlite") as database:
        assert database.execute("SELECT who FROM events WHERE kind = 'setpoint'").fetchall() == [
            ("day shift at 127.0.0.1",)
        ]


def test_idle_and_slow_clients_hold_up_nothing(served):
    address = "127.0.0.1", urllib.parse.urlsplit(served.url).port
    clients = [socket.create_connection(address) for _ in range(50)]
    for client in clients[::2]:
        client.sendall(
            f"POST /api/setpoint HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 99\r\n\r\n{{".encode()
        )
    count = len(served.cycles)
    wait_until(lambda: len(served.cycles) > count + 5)
    assert fetch(f"{served.url}/metrics")[0] == 200
    assert b"408" in clients[0].recv(100)
    for client in clients:
        client.close()


def test_readiness_follows_the_link_and_health_the_loop(served, monkeypatch):
    assert fetch(f"{served.url}/readyz") == (200, "ok\n")
    served.faults.put({"fault": "link-down"})
    wait_until(lambda: fetch(f"{served.url}/readyz")[0] == 503)
    assert fetch(f"{served.url}/healthz")[0] == 200
    assert "hybridloop_link_up 0.0" in fetch(f"{served.url}/metrics")[1]
    health = Health(RealTime(2.0))
    health.observe(served.cycles[-1])
    assert not health.why_not_alive()
    monkeypatch.setattr(Health, "age", 8.0)
    assert "no cycle has ended" in health.why_not_alive()


def test_systemd_is_told_of_readiness_life_and_the_stop(lag, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        monkeypatch.chdir(lag)  # A socket's path must be short.
        manager.bind("notify")
        manager.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        monkeypatch.setenv("WATCHDOG_USEC", "20000000")
        with Served(lag):
            pass
        messages = list(iter(lambda: manager.recv(100), b"STOPPING=1"))
    assert {b"READY=1", b"WATCHDOG=1", b"STATUS=Mode control"} <= set(messages)


def test_prometheus_scrapes_the_service_and_answers_every_dashboard_query(served, tmp_path):
    need_program("prometheus")
    need_program("promtool")
    subprocess.run(["promtool", "check", "metrics"], input=fetch(f"{served.url}/metrics")[1], text=True, check=True)
    instance, port = served.url.removeprefix("http://"), free_port()
    shutil.copytree(ROOT / "deploy" / "prometheus", tmp_path / "prometheus")
    config = edit(tmp_path / "prometheus" / "prometheus.yml", "service:9108", instance)
    write(config, config.read_text().replace("10s", "500ms"))
    panels = json.loads((ROOT / "deploy/grafana/dashboards/hybridloop.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert len(queries) > 15

    def has_data(query):
        query = urllib.parse.quote(query.replace("$instance", instance).replace("$variable", "y"))
        status, text = fetch(f"http://127.0.0.1:{port}/api/v1/query?query={query}")
        assert status in (0, 200, 503), text
        return status == 200 and any(series["value"][1] != "NaN" for series in json.loads(text)["data"]["result"])

    flags = [
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with subprocess.Popen(["prometheus", *flags]) as prometheus:
        try:
            for query in queries:
                wait_until(lambda query=query: has_data(query))
            assert not has_data("hybridloop_no_such_metric")
        finally:
            prometheus.kill()


def test_the_page_in_a_browser(served):
    need_program("chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(served.url)
        expect(page.locator("#mode")).to_have_text("control")
        card = page.locator("[data-name=y]")
        expect(card.locator(".plot .scatterlayer")).to_be_visible()
        button = card.locator("[name=setpoint] button")
        card.locator("[name=setpoint] input").fill("9")
        button.click()
        expect(page.locator("#answer")).to_contain_text("token is missing or wrong")
        page.fill("#token", TOKEN)
        button.click()
        expect(card.locator(".aim")).to_have_text("SP 9")
        wait_until(lambda: abs(float(card.locator(".value").inner_text()) - 9) < 0.2)

        served.post("setpoint", {"name": "y", "value": 9.5, "user": HOSTILE})
        for place in ("#name", "[data-name=y] .unit", "#events"):
            expect(page.locator(place)).to_contain_text(HOSTILE)
        assert page.locator("img").count() == 0

        served.faults.put({"fault": "bad", "target": "y"})
        expect(page.locator("#mode")).to_have_text("shed")
        expect(page.locator("#reason")).to_contain_text("y is bad")
        page.click("#acknowledge")
        expect(page.locator("#alarms .acknowledged").first).to_be_visible()

        expect(page.locator("#stale")).to_be_hidden()
        served.stopping = True
        expect(page.locator("#stale")).to_be_visible()
        expect(button).to_be_disabled()
        assert not errors
        assert all(url.startswith(served.url) for url in requests)
