"""Spot prices and carbon, from synthetic files, feeds and tags to plans, bills and alarms."""

import asyncio
import json
import pickle
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from in_process import mpcd
from mpcd.cli.results import show
from mpcd.control.clock import SimulatedClock, WallClock
from mpcd.control.cycle import Controller
from mpcd.control.worker import InProcess
from mpcd.report.page import render
from mpcd.service.prices import watch_prices
from mpcd.service.scada import Scada
from mpcd.simulation.plant import TablePlant
from mpcd.studies.options import Outputs, Study
from mpcd.studies.plan import plan
from mpcd.studies.replay.loop import beside_foresight
from mpcd.studies.replay.prepare import prepare
from mpcd_adapters import feeds
from mpcd_adapters.journal import Journal
from mpcd_adapters.opcua.client import OpcUaClient
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.json_lists import JsonPaths
from mpcd_adapters.tables.source import Download
from mpcd_models.errors import InputError
from mpcd_models.profile import Profile
from networks import write_town
from servers import free_port
from sites import MONDAY, SITE, TAGS, daily_demand, site, write_demand

HOUR = timedelta(hours=1)
NIGHT = 'periods = [{ hours = "22:00-06:00", price = 0.1 }]\n'
FLAT = SITE.replace(NIGHT, "")
FROM_FILE = 'spot = { file = "prices.csv", per = "MWh" }\n'
BY_LEVEL = InProcess("level")
DAY = 60 + 40 * np.sin(np.arange(24) * np.pi / 12).round(2)


def write_prices(folder, values, minutes=60, start=MONDAY, name="prices.csv"):
    times = (start + timedelta(minutes=i * minutes) for i in range(len(values)))
    rows = (f"{time.isoformat()},{value}" for time, value in zip(times, values, strict=True))
    (folder / name).write_text("\n".join(["time,price", *rows]))


def posed(loaded, hours):
    return loaded.problem(MONDAY, hours * 3600, Profile(np.array([0, 1]), np.array([[100.0]])))


class Feed(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(dict(self.headers))
        if (pages := self.server.pages) is not None:
            self.server.status = 200 if self.path in pages else 404
            self.server.body = pages.get(self.path, "").encode()
        self.send_response(self.server.status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.server.answers.wait(20)
        self.wfile.write(self.server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def feed():
    with ThreadingHTTPServer(("127.0.0.1", 0), Feed) as server:
        server.asked, server.status, server.answers = [], 200, threading.Event()
        server.pages = None
        server.handle_error = lambda *_: None
        server.answers.set()
        server.url = f"http://127.0.0.1:{server.server_port}/prices?key=hidden"
        server.key = (
            f'spot = {{ url = "{server.url}", per = "MWh", list = "data.0.rows", time = "at",'
            ' value = "price.net" }\n'
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.answers.set()
        server.shutdown()


def listed(values, start=MONDAY):
    ms = int(start.timestamp()) * 1000
    rows = [{"at": ms + i * 3_600_000, "price": {"net": v}} for i, v in enumerate(values)]
    return json.dumps({"data": [{"rows": rows}]}).encode()


def fetched(loaded):
    (key,) = loaded.series
    return loaded.price_sources.read(key)[key]


def test_periods_adders_and_carbon_add_to_the_spot_price(tmp_path):
    write_prices(tmp_path, [40, -80, 0, 120], minutes=15, start=MONDAY + 5.5 * HOUR)
    more = """
        spot = { file = "prices.csv", per = "MWh", factor = 1.25 }
        adders = [{ name = "levy", price = 0.02 }]
        carbon = { intensity = 400, price = 50 }
    """
    prices = posed(site(tmp_path, text=SITE + more), 24).prices
    expected = np.array([0.3 + 0.1, 0.05 + 0.1, -0.1 + 0.1, 0, 0.15, 0.3]) + 0.02 + 0.02
    assert prices.at(900 * np.arange(21, 27))[:, 0] == pytest.approx(expected)


def test_a_plan_pumps_in_the_quarter_hours_that_pay(tmp_path):
    values = np.full(96, 100.0)
    values[[41, 43]] = -500
    write_prices(tmp_path, values, minutes=15)
    loaded = site(tmp_path, ("[control]", '[control]\nstep = "15 min"'), text=FLAT + FROM_FILE)
    demand = write_demand(tmp_path, np.full(25, 5.0))
    result = plan(loaded.with_control(time_limit=60), Study(demand=demand, hours=24), Outputs())
    assert result.summary()["cost"] == pytest.approx(-69 * 0.5 * 0.5)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ('spot = { per = "MWh" }', "spot: give one of file, url and node"),
        ('spot = { file = "p.csv" }', "spot.per: missing"),
        ('spot = { file = "p", url = "http://127.0.0.1", per = "kWh" }', "spot.url: give one of"),
        ('spot = { node = "i=1", per = "kWh", time = "t" }', "spot.time: goes with file or url"),
        ('spot = { url = "http://a:b@127.0.0.1", per = "kWh" }', "with no login"),
        ('spot = { url = "http://127.0.0.1", per = "kWh", token = "x" }', "keep secrets out"),
        ('spot = { file = "p.csv", per = "kWh", published_at = "25:00" }', 'like "13:00"'),
        ('spot = { node = "ns=2;s=Price", per = "kWh" }', "spot.node: needs a server"),
        ('spot = { node = "nsu=urn:test:plc;s=Beat", per = "kWh" }' + TAGS, "opcua.heartbeat"),
        ('carbon = { intensity = 1 }\nadders = [{ name = "carbon", price = 1 }]', "rename one"),
    ],
)
def test_a_faulty_source_is_refused_by_its_key(tmp_path, key, words):
    with pytest.raises(InputError, match=words):
        site(tmp_path, text=SITE + key)


def test_a_feed_is_read_by_its_paths_with_its_token(tmp_path, feed, monkeypatch):
    monkeypatch.setenv("FEED", "s3cret")
    feed.body = listed([10, "-2.5", 30, None])
    token = 'per = "MWh"', 'per = "MWh", token = { env = "FEED" }'
    prices = posed(site(tmp_path, token, text=FLAT + feed.key), 4).prices
    assert prices.at(np.arange(4) * 3600)[:, 0] == pytest.approx([0.01, -0.0025, 0.03, 0.3])
    fetched(
        site(tmp_path, token, ("token =", 'token_header = "X-Key", token ='), text=FLAT + feed.key)
    )
    assert (feed.asked[0]["Authorization"], feed.asked[1]["X-Key"]) == ("Bearer s3cret", "s3cret")


def test_local_times_in_a_feed_pass_twice_through_the_repeated_hour():
    rows = [[f"2026-10-25T{hour}:00", i] for i, hour in enumerate(["01", "02", "02", "03"])]
    answer, paths = Download("answer", json.dumps(rows).encode()), JsonPaths("", "0", "1")
    series = feeds.read_series(answer, ZoneInfo("Europe/Rome"), Hints(), None, paths=paths)
    assert (np.diff(series.edges_s).tolist(), series.values.tolist()) == ([3600] * 4, [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (401, b"", "HTTP 401; check the token"),
        (302, b"", "HTTP 302"),
        (200, b"<html>", "not JSON"),
        (200, b"[" * 100_000, "not JSON"),
        (200, b" " * 2_000_001, "over 2 MB"),
        (200, b'{"date": []}', 'no "data".*date'),
        (200, listed([]), "no value"),
        (200, listed(["n/a"]), "no usable number"),
        (200, listed([float("inf")]), "no usable number"),
        (200, listed([1], datetime(1999, 1, 1, tzinfo=UTC)), "is no time"),
        (200, listed([1, 2]).replace(b"1767574800", b"1767571200"), "twice with different values"),
        (200, None, "no whole answer"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_broken_feed_is_named(tmp_path, feed, monkeypatch, status, body, words):
    feed.status, feed.body = status, body
    if body is None:
        feed.answers.clear()
        monkeypatch.setattr(feeds, "TIMEOUT_S", 0.2)
    with pytest.raises(InputError, match=words) as caught:
        fetched(site(tmp_path, text=FLAT + feed.key))
    assert "hidden" not in str(caught.value)
    assert len(feed.asked) <= 1


def test_check_tries_the_feed(tmp_path, feed):
    path, feed.body = site(tmp_path, text=FLAT + feed.key).path, listed([-5, 80])
    done = mpcd("check", path)
    assert done.returncode == 0
    assert "from -0.005 EUR per kWh to 0.08 EUR per kWh" in done.stdout
    feed.status = 503
    done = mpcd("check", path)
    assert done.returncode == 1
    assert "FAILED tariffs.grid.spot" in done.stdout


class Daemon:
    """The controller and its price jobs, on a simulated plant."""

    def __init__(self, loaded, journal, clock, background=None):
        loaded, self.records, self.clock = loaded.with_control(sample=300), [], clock
        demand = Profile(np.array([0, 3 * 86400]), np.array([[100.0]]))
        truth = loaded.knowing({}).problem(clock.now(), 3 * 86400, demand)
        plant = TablePlant(truth, clock, 300)
        parts = loaded, plant, clock, journal, BY_LEVEL, self.records.extend
        self.controller = Controller(*parts, background=background)
        watch_prices(loaded, clock, self.controller.prices)
        self.controller.schedule()

    def at(self, hour, action):
        async def job():
            action()

        self.clock.at(MONDAY + hour * HOUR, job)

    def run(self):
        asyncio.run(self.clock.run(asyncio.Event()))
        return self

    def of(self, kind):
        return [record for record in self.records if record.kind == kind]

    def alarms(self):
        own = (r for r in self.of("alarm") if r.fields["cause"] == "prices")
        return [(r.time.hour, r.fields["active"] and r.fields["text"]) for r in own]


def between(first, last):
    return SimulatedClock(MONDAY + first * HOUR, MONDAY + last * HOUR)


def test_a_late_file_raises_an_alarm_and_its_arrival_a_new_plan(tmp_path):
    write_prices(tmp_path, DAY)
    daemon = Daemon(site(tmp_path, text=FLAT + FROM_FILE), Journal(), between(13, 16))
    daemon.at(15.3, lambda: write_prices(tmp_path, [*DAY, *-DAY]))
    daemon.run()
    assert daemon.alarms() == [
        (14, "is late: it has no value for Tue 2026-01-06 00:00"),
        (15, False),
    ]
    assert daemon.of("cycle")[-1].fields["trigger"] == "there are new prices"
    forecast, published = (record.fields["per_kwh"][9:] for record in daemon.of("price")[-2:])
    assert forecast == pytest.approx(DAY[:15] / 1000)
    assert published == pytest.approx(-DAY[:15] / 1000)
    assert [len(record.fields["value"]) for record in daemon.of("spot")] == [24, 24]


@pytest.mark.parametrize(
    ("day", "appears", "alarms"), [("today", 12.4, []), ("tomorrow", 14.4, [14, 14])]
)
def test_a_file_a_day_alarms_only_when_one_is_late(tmp_path, feed, day, appears, alarms):
    def publish(day):
        rows = (f"2026;01;{day:02};{i + 1};0;{day * 100 + i};" for i in range(96))
        feed.pages[f"/marginalpdbc_202601{day:02}.1"] = "\n".join(["MARGINALPDBC;", *rows, "*"])

    feed.pages = {}
    publish(5)
    url = feed.url.replace("prices?key=hidden", f"marginalpdbc_{{{day}:%Y%m%d}}.1")
    key = f'spot = {{ url = "{url}", per = "MWh", column = "Spain" }}'
    daemon = Daemon(site(tmp_path, text=FLAT + key), Journal(), between(11.5, 15))
    daemon.at(appears, lambda: publish(6))
    assert [hour for hour, _ in daemon.run().alarms()] == alarms
    (known,) = daemon.controller.prices.published.values()
    noons_s = int(MONDAY.timestamp()) + 3600 * np.array([11, 35])
    assert known.at(noons_s).tolist() == [548, 648]


def test_prices_outlast_a_broken_feed_and_a_restart(tmp_path, feed):
    loaded, feed.body = site(tmp_path, text=FLAT + feed.key), listed(DAY + 5)
    with closing(Journal(loaded.journal_path)) as journal:
        first = Daemon(loaded, journal, between(0, 1))
        first.at(0.4, lambda: setattr(feed, "body", listed(DAY)))
        assert first.run().alarms() == []
    feed.status = 500
    with closing(Journal(loaded.journal_path)) as journal:
        second = Daemon(loaded, journal, between(1, 2)).run()
    assert "HTTP 500" in second.alarms()[0][1]
    assert [record.fields["ok"] for record in second.of("cycle")] == [True]
    assert second.of("price")[0].fields["per_kwh"][:23] == pytest.approx(DAY[1:] / 1000)
    assert posed(loaded, 24).prices.at(np.arange(24) * 3600)[:, 0] == pytest.approx(DAY / 1000)
    with_nothing = Daemon(loaded, Journal(), between(1, 2)).run()
    assert set(with_nothing.of("price")[0].fields["per_kwh"]) == {0.3}


def test_no_cycle_waits_for_a_feed(tmp_path, feed, monkeypatch):
    monkeypatch.setattr(feeds, "TIMEOUT_S", 60)
    feed.answers.clear()
    feed.body = listed(DAY, datetime.now(UTC))

    async def run():
        stop, clock = asyncio.Event(), WallClock()
        daemon = Daemon(site(tmp_path, text=FLAT + feed.key), Journal(), clock)
        running = asyncio.ensure_future(clock.run(stop))
        while not daemon.of("cycle") and not running.done():
            await asyncio.sleep(0.05)
        feed.answers.set()
        stop.set()
        await running
        return [record.kind for record in daemon.records]

    kinds = asyncio.run(run())
    assert kinds.index("cycle") < kinds.index("spot")


def test_a_tag_gives_the_present_price(tmp_path):
    node, endpoint = "nsu=urn:test:plc;s=Price", f"opc.tcp://127.0.0.1:{free_port()}"
    text = f'{FLAT}spot = {{ node = "{node}", per = "kWh", factor = 0.01 }}{TAGS}'
    loaded = site(tmp_path, ("opc.tcp://127.0.0.1:4840", endpoint), text=text)
    shown = dict.fromkeys(loaded.opcua.nodes().values(), 0.0) | {
        loaded.opcua.tanks["tower"].node: 300
    }
    shown[node], clock, records = 12.0, between(0, 1), []

    async def run():
        server = OpcUaServer(endpoint, {n: Variable(n) for n in shown}, shown.copy, print)
        scada = Scada(loaded, OpcUaClient(endpoint))
        parts = loaded.with_control(sample=300), scada, clock, Journal(), BY_LEVEL, records.extend
        controller = Controller(*parts)
        watch_prices(loaded, clock, controller.prices)
        controller.schedule()
        for minute, value in ((12, 12.5), (22, -3.0), (42, None)):

            async def change(value=value):
                shown[node] = value

            clock.at(MONDAY + timedelta(minutes=minute), change)
        async with server:
            await clock.run(asyncio.Event())
            await scada.client.close()

    asyncio.run(run())
    plans = [(r.time.minute, r.fields["per_kwh"][:2]) for r in records if r.kind == "price"]
    assert [prices for _, prices in plans] == [[0.12, 0.3], [-0.03, 0.3]]
    (alarm,) = (r for r in records if r.name == "prices tariffs.grid.spot")
    assert (alarm.time.minute, node in alarm.fields["text"]) == (45, True)


def replayed(loaded, planner, start, hours, demand=None):
    options = Study(demand=demand, start=start, hours=hours)
    sent = pickle.dumps(prepare(loaded.with_control(sample=300, time_limit=60), options))
    for file in loaded.path.parent.glob("*.csv"):
        file.unlink()
    records = []
    return pickle.loads(sent).run(planner, Journal(), records.extend), records


@pytest.mark.parametrize(("key", "seen_from"), [("", 12), (', published_at = "13:30"', 14)])
def test_later_prices_change_no_earlier_decision(tmp_path, key, seen_from):
    plans = []
    for tomorrow in (DAY, DAY - 200):
        write_prices(tmp_path, [*DAY, *tomorrow, *tomorrow])
        loaded = site(tmp_path, ('"MWh"', f'"MWh"{key}'), text=FLAT + FROM_FILE)
        demand = write_demand(tmp_path, daily_demand(48))
        _, records = replayed(loaded, InProcess("milp"), "2026-01-05T11:00", seen_from - 10, demand)
        plans.append([(r.time.hour, r.fields["events"]) for r in records if r.kind == "plan"])
    assert min(a[0] for a, b in zip(*plans, strict=False) if a != b) == seen_from


def test_a_replay_bills_the_true_prices_and_reports_emissions(tmp_path, capsys):
    """The sources are live, so the controller never knows the next hour."""
    prices, g_per_kwh = np.array([90, 80, -70, 10, 60, -50]), np.arange(1, 7) * 100
    write_prices(tmp_path, prices)
    write_prices(tmp_path, g_per_kwh, name="carbon.csv")
    more = 'carbon = { file = "carbon.csv", intensity = 0, price = 10, published_at = "live" }'
    live = '"MWh"', '"MWh", published_at = "live"'
    loaded = site(tmp_path, live, text=FLAT + FROM_FILE + more)
    result, records = replayed(loaded, BY_LEVEL, None, 6, write_demand(tmp_path, daily_demand(6)))
    assert next(r for r in records if r.kind == "price").fields["per_kwh"][:2] == [0.091, 0.3]
    result = beside_foresight(result)
    summary = result.summary()
    for one in result.operations:
        run, figures = one.outcome.trajectory, summary.get(one.key, summary)
        kwh = Profile(run.edges_s, run.power_kw).mean_over(np.arange(7) * 3600)[:, 0]
        assert figures["emissions_kg"] == pytest.approx(kwh @ g_per_kwh / 1000, abs=0.06)
        bill = {charge["item"]: charge["cost"] for charge in figures["bill"]}
        assert bill == pytest.approx(
            {"energy": kwh @ prices / 1e3, "carbon": kwh @ g_per_kwh / 1e5}
        )
    assert (one.key, kwh[[0, 2, 5]].tolist()) == ("perfect_foresight", [0, 69, 69])
    show(result, None)
    assert all("Emissions, kg CO2" in text for text in (capsys.readouterr().out, render(result)))


def test_a_replay_beyond_the_prices_is_refused_and_a_plan_says_so(tmp_path):
    write_prices(tmp_path, DAY)
    loaded, demand = site(tmp_path, text=FLAT + FROM_FILE), write_demand(tmp_path, daily_demand(30))
    done = mpcd("plan", loaded.path, "--demand", demand, "--hours", 30, "--method", "level")
    said = " ".join(done.stdout.split())
    assert "For 6 h, tariffs.grid.spot has no value and a forecast" in said
    with pytest.raises(InputError, match=r"prices\.csv has no value for 2026-01-06T00:00"):
        replayed(loaded, None, None, 25, demand)


def test_a_replay_of_an_epanet_model_has_the_spot_prices(tmp_path):
    write_town(tmp_path)
    write_prices(tmp_path, DAY)
    text = 'version = 1\n[site]\nname = "Town"\ntimezone = "UTC"\n[control]\nhorizon = "24 h"\n'
    text += f'[network]\nfile = "town.inp"\ntariff = "grid"\n[tariffs.grid]\nprice = 9\n{FROM_FILE}'
    result, records = replayed(site(tmp_path, text=text), BY_LEVEL, "2026-01-05T00:00", 3)
    assert next(r for r in records if r.kind == "price").fields["per_kwh"] == pytest.approx(
        DAY / 1000
    )
    assert DAY[0] / 1000 <= result.ours.mean_price <= DAY[2] / 1000
