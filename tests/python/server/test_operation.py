"""Configuring, watching and stopping a server."""

import configparser
import http.client
import json
import re
import signal
import socket
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import tensord as td
from serving import FUNCTIONS, eventually

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("colour = red", 'no setting "colour".*memory.*listen'),
        ("memory", "name = value"),
        ("memory = 8 furlongs", "memory takes a size"),
        ("call_depth = 1.5", "whole number"),
        ("budget = -1", "must be from 1"),
        ("lease = nan", "takes a time"),
        ("log_level = loud", "error warning info debug"),
        ("version = 2", "reads version 1"),
    ],
)
def test_a_mistake_in_the_configuration_is_reported_with_its_line(team, line, words):
    result = team.run("serve", "--config", team.configure(line))
    assert result.returncode == 1
    assert re.search(f"tensord.conf:4: .*{words}", result.stderr)


def test_typed_files_may_come_from_any_editor(team):
    team.allow(alice="\tMonitor\tCALL-DEPTH=7  # a comment")
    for name in ("allowed", "server.key", "alice.key"):
        path = team.folder / name
        path.write_bytes(b"\xef\xbb\xbf# note\r\n\r\n" + path.read_bytes().rstrip())
    team.start("\tTotal-Memory\t=\t'2 gib'   # enough\r", "version = 1")
    assert team.connect("alice").status()["memory_limit_bytes"] == 2 << 30


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_typed_files_may_be_utf16_and_have_no_break_spaces(team, encoding):
    def save(name, text):
        (team.folder / name).write_text("\ufeff" + text.replace(" ", "\xa0"), encoding)
        return team.folder / name

    for name in ("allowed", "server.pub", "alice.key"):
        save(name, (team.folder / name).read_text())
    team.start("total_memory =\xa02\xa0GiB")
    alice = team.connect("alice")
    assert alice.status()["memory_limit_bytes"] == 2 << 30
    source = save("m.vasm", '.func f() -> str\n.reg s: str\nLoadK s, "é😀"\nRet s\n.end\n')
    assert team.run("asm", source, "-o", team.folder / "m.vbc").returncode == 0
    assert alice.load(source)["f"]() == alice.load(team.folder / "m.vbc")["f"]() == "é😀"


def test_the_documentation_has_every_setting_and_figure(client):
    page = (ROOT / "docs/server.md").read_text()
    table = (ROOT / "proto/server/settings.c").read_text()
    names = [*re.findall(r"\{(?:SERVER|CLIENT)\((\w+)\)", table), *client.status()]
    assert len(names) > 40
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_systemd_unit_reloads_with_sighup():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "docs/tensord.service")
    assert "tensord serve --config" in unit["Service"]["ExecStart"]
    assert "-HUP" in unit["Service"]["ExecReload"]


@pytest.mark.parametrize(
    ("level", "shown"), [("error", 0), ("warning", 1), ("info", 2), ("debug", 3)]
)
def test_log_levels(team, level, shown):
    team.start(f"log_level = {level}")
    with pytest.raises(td.PermissionDenied):
        team.connect("eve")
    team.connect("alice").status()
    lines = ["warning: refused the key", "info: alice connected", "debug: alice asks: status"]
    assert [line for line in lines if line in team.log()] == lines[:shown]


def test_status_counts_and_shows_other_users_only_to_a_monitor(team):
    team.allow(alice="monitor", bob="")
    team.start()
    (alice, functions), bob = team.functions("alice"), team.connect("bob")
    array = bob.asarray(np.zeros(1 << 20, np.uint8))
    with pytest.raises(ZeroDivisionError):
        functions["divide"](1, 0)
    status = json.loads(team.run("status", "--json", "--server", team.socket).stdout)
    assert status.keys() == alice.status().keys()
    assert (status["clients"], status["calls_total"], status["arrays"]) == (3, 1, 1)
    assert status["errors_total"]["Trap"] == 1
    assert status["user_memory_bytes"]["bob"] >= status["device_memory_bytes"]["cpu"] == array.size
    assert {"alice", "bob"} <= alice.status()["user_clients"].keys()
    assert bob.status()["user_clients"] == {"bob": 1}
    assert re.search(
        r"user_memory_bytes +bob +1.0 MiB", team.run("status", "--server", team.socket).stdout
    )


def test_metrics_are_in_the_format_of_prometheus(team):
    team.start("metrics = 127.0.0.1:*")
    url = urlsplit(team.process.stdout.readline().split()[-1])
    team.functions("alice")[1]["nothing"]()
    with socket.create_connection((url.hostname, url.port)) as slow:
        slow.sendall(b"GET /metr")
        web = http.client.HTTPConnection(url.netloc)
        web.request("GET", url.path)
        families = list(text_string_to_metric_families(web.getresponse().read().decode()))
        samples = {s.name: s for family in families for s in family.samples}
        assert {family.type for family in families} == {"counter", "gauge"}
        assert samples["tensord_calls_total"].value == 1
        assert samples["tensord_user_clients"].labels == {"user": "alice"}
        web.request("GET", "/")
        assert web.getresponse().status == 404
        slow.sendall(b"ics HTTP/1.0\r\n\r\n")
        assert slow.makefile("rb").read().startswith(b"HTTP/1.1 200")


def test_sigterm_finishes_the_work_in_hand_and_takes_no_more(team):
    team.start("drain = 1h")
    alice, functions = team.functions("alice")
    x = alice.asarray(0)
    blocker = functions["read_for_ever"].submit(x)
    queued = functions["push_digit"].submit(x, 1, 1000)
    eventually(lambda: alice.status()["requests_waiting"])
    team.process.terminate()
    eventually(lambda: "shutting down" in team.log())
    with pytest.raises(td.Cancelled, match="shutting down"):
        functions["nothing"]()
    with pytest.raises(td.ConnectionLost, match="shutting down"):
        team.connect("bob")
    blocker.cancel()
    assert queued.result() is None
    assert team.process.wait(60) == 0


@pytest.mark.parametrize(("drain", "signals"), [("0.1", 1), ("1h", 2)])
def test_an_endless_call_ends_with_the_drain_or_a_second_signal(team, drain, signals):
    team.start(f"drain = {drain}")
    alice, functions = team.functions("alice")
    endless = functions["spin"].submit()
    eventually(lambda: alice.status()["requests_running"])
    for _ in range(signals):
        team.process.send_signal(signal.SIGTERM)
        eventually(lambda: "shutting down" in team.log())
    assert team.process.wait(60) == 0
    assert isinstance(endless.exception(), td.ConnectionLost)


@pytest.mark.parametrize("device", ["cpu", "opencl", "vulkan"])
def test_a_step_shorter_than_a_timer_tick_has_a_finite_time(client, device):
    scale = client.load(FUNCTIONS)["scale"].options(device=device, strict=True)
    report = scale.explain(np.ones((1, 3), np.float32), 2)
    assert 0 <= report.steps[0].seconds <= report.seconds < float("inf")
