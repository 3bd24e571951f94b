"""Every query of the Grafana dashboards, against real servers that the real demo feeds."""

import json
import math
import re
import shutil
from datetime import UTC, datetime
from pathlib import Path

from forks import forked, mpcd
from mpcd_adapters.influx import InfluxV1, to_lines
from mpcd_adapters.journal import Record
from servers import eventually, free_port, get, prometheus

DEPLOY = Path(__file__).parents[2] / "deploy"
BOARDS = {p.stem: json.loads(p.read_text()) for p in (DEPLOY / "grafana/dashboards").iterdir()}


def filled(query, board, variables):
    """As Grafana would send it. Only the regex format is filled in: no other is safe."""
    since, until = (board["time"][end].replace("now", "now()") for end in ("from", "to"))
    query = query.replace("$timeFilter", f"time >= {since} AND time <= {until}")
    query = query.replace("$__interval", "5m")

    def escaped(found):
        return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", variables[found[1]])

    return re.sub(r"(?<=/\^)\$\{(\w+):regex\}(?=\$/)", escaped, query)


def chosen(board, influxd, database):
    """The first value that each variable offers."""
    variables = {}
    for variable in board["templating"]["list"]:
        rows = influxd.query(filled(variable["query"], board, variables), database)
        variables[variable["name"]] = rows[0]["value"]
    return variables


def test_every_query_returns_data_from_the_demo(tmp_path, influxd, cleanup):
    influxd.query("CREATE DATABASE mpcd")
    log = tmp_path / "log"
    demo = cleanup.enter_context(forked(["demo", "--hours=2", "--influxdb", influxd.url], log))
    target = eventually(lambda: re.search(r"Metrics: http://(.*)/metrics", log.read_text()))[1]
    config = (DEPLOY / "prometheus/prometheus.yml").read_text()
    shutil.copy(DEPLOY / "prometheus/alerts.yml", tmp_path)
    config = config.replace("127.0.0.1:9847", target).replace("30s", "1s")
    server = cleanup.enter_context(prometheus(tmp_path, config))
    eventually(lambda: "reached the present" in log.read_text())

    # The demo has no power tags, and is too short for a statement.
    month = dict.fromkeys(("saving", "saving_low", "saving_high", "missed"), 1.0)
    hours = [f"{who}{key}_hours" for who in ("", "baseline_") for key in ("lowest", "typical")]
    more = [
        Record(datetime.now(UTC), "month_supply", "tower", dict.fromkeys(hours, 5.0)),
        Record(datetime.now(UTC), "savings", "", month),
        Record(datetime.now(UTC), "meter", "m", {"power_kw": 5.0}),
    ]
    name = chosen(BOARDS["operations"], influxd, "mpcd")["site"]
    InfluxV1(influxd.url, "mpcd").write([line for r in more for line in to_lines(r, name)])

    def promql(query):
        answer = json.loads(get(f"{server}/api/v1/query", query=query))
        assert answer["status"] == "success", answer
        return [float(series["value"][1]) for series in answer["data"]["result"]]

    eventually(lambda: promql("count_over_time(mpcd_forecast_error_ratio[1m]) > 2"))
    for board in BOARDS.values():
        variables = chosen(board, influxd, "mpcd")
        for panel in board["panels"]:
            for query in panel["targets"]:
                if panel["datasource"]["type"] == "prometheus":
                    assert any(map(math.isfinite, promql(query["expr"]))), query
                else:
                    rows = influxd.query(filled(query["query"], board, variables), "mpcd")
                    fields = rows[0].keys() - {"time"} if rows else ["any"]
                    assert all(any(row[f] is not None for row in rows) for f in fields), query
    assert influxd.query("SELECT margin FROM planned_tank WHERE time > now() + 23h", "mpcd")

    page = re.search(r"Status page: (\S+)", log.read_text())[1]
    status = json.loads(get(f"{page}status.json"))
    assert (status["mode"], status["stale"], get(f"{page}healthz")) == ("control", False, "ok\n")
    assert abs(datetime.fromisoformat(status["time"]) - datetime.now(UTC)).total_seconds() < 90
    assert get(page).count("<figure") == 5
    demo.terminate()
    demo.join()
    assert demo.exitcode == 0
    assert "Traceback" not in log.read_text()


def test_variables_take_any_name(influxd):
    name, board = """<b>O'Neil "high"</b> (1/2), $x=.*""", BOARDS["operations"]
    influxd.query("CREATE DATABASE names")
    fields = {"fill": 0.5, "margin": 0.1, "demand_m3h": 5}
    records = (
        Record(datetime.now(UTC), kind, tank, fields)
        for kind in ("plan", "tank", "planned_tank", "forecast", "demand")
        for tank in (name, f"{name} too")
    )
    InfluxV1(influxd.url, "names").write([line for r in records for line in to_lines(r, name)])
    variables = chosen(board, influxd, "names")
    assert variables == dict.fromkeys(["site", "tank", "zone"], name)
    for panel in board["panels"]:
        for query in panel["targets"]:
            rows = influxd.query(filled(query["query"], board, variables), "names")
            if "repeat" in panel:
                assert sum(None not in row.values() for row in rows) == 1, query


def test_dashboards_use_the_provisioned_sources():
    sources = (DEPLOY / "grafana/provisioning/datasources/mpcd.yml").read_text()
    used = {tuple(p["datasource"].values()) for board in BOARDS.values() for p in board["panels"]}
    assert used == {(kind, uid) for uid, kind in re.findall(r"uid: (.+)\n +type: (.+)", sources)}


def test_the_demo_refuses_an_influxdb_that_it_cannot_feed():
    done = mpcd("demo", "--influxdb", f"http://127.0.0.1:{free_port()}")
    assert (done.returncode, done.stderr.count("\n"), "--influxdb" in done.stderr) == (2, 1, True)
