"""The API, the metrics and health, on a service that runs against the simulator."""

import contextlib
import json
import shutil
import socket
import sqlite3
import subprocess
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

import pytest
from hybridloop.controller.monitoring import web
from hybridloop.controller.monitoring.health import Health
from hybridloop.controller.runtime.pace import RealTime

from ...support import ROOT, edit, free_port, need_program, wait_until, write
from .made_up import snapshot
from .served import TOKEN, Served, fetch, hostile_lag


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Shared, so no test may disturb its plant, and only one may change its setpoint."""
    with Served(hostile_lag(tmp_path_factory.mktemp("lag"))) as served:
        yield served


def test_changes_are_authorised_checked_and_recorded(served):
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
    with contextlib.closing(sqlite3.connect(served.folder / "state" / "historian.sqlite")) as database:
        recorded = wait_until(lambda: database.execute("SELECT who FROM events WHERE kind = 'setpoint'").fetchall())
    assert recorded == [("day shift at 127.0.0.1",)]


def test_idle_and_slow_clients_hold_up_nothing(served, monkeypatch):
    address = "127.0.0.1", urllib.parse.urlsplit(served.url).port
    begun = f"POST /api/setpoint HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 99\r\n\r\n{{"
    with contextlib.ExitStack() as stack:
        impatient, *clients = (stack.enter_context(socket.create_connection(address, 60)) for _ in range(50))
        monkeypatch.setattr(web, "_BODY_SECONDS", 0.01)
        impatient.sendall(begun.encode())
        assert b"408" in impatient.recv(100)
        monkeypatch.setattr(web, "_BODY_SECONDS", 600)
        for client in clients[::2]:
            client.sendall(begun.encode())
        count = len(served.cycles)
        wait_until(lambda: len(served.cycles) > count + 5)
        assert fetch(f"{served.url}/metrics")[0] == 200


def test_readiness_follows_the_link_and_systemd_is_told_of_the_start_life_and_the_stop(lag, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, ThreadPoolExecutor() as reader:
        monkeypatch.chdir(lag)  # A socket's path must be short.
        manager.bind("notify")
        manager.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        monkeypatch.setenv("WATCHDOG_USEC", "20000000")
        # Read as they come: the kernel may hold only ten, which a slow start would fill.
        messages = reader.submit(set, iter(lambda: manager.recv(100), b"STOPPING=1"))
        with Served(lag) as served:
            assert fetch(f"{served.url}/readyz") == (200, "ok\n")
            served.faults.put({"fault": "link-down"})
            wait_until(lambda: "hybridloop_link_up 0.0" in fetch(f"{served.url}/metrics")[1])
            assert [fetch(f"{served.url}/{probe}")[0] for probe in ("readyz", "healthz")] == [503, 200]
    assert {b"READY=1", b"WATCHDOG=1", b"STATUS=Mode control"} <= messages.result()


def test_health_follows_the_loop(monkeypatch):
    health = Health(RealTime(2.0))
    health.observe(snapshot(0).cycle)
    monkeypatch.setattr(Health, "age", 6.0)
    assert not health.why_not_alive()
    monkeypatch.setattr(Health, "age", 8.0)
    assert "no cycle has ended" in health.why_not_alive()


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
