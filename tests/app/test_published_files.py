"""Synthetic files in the shapes in which markets, meters and historians publish them."""

import json
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

import fuzz
from in_process import mpcd
from mpcd.service.check import check
from mpcd.studies.history.telemetry import load_telemetry
from mpcd_adapters.tables.hints import Hints
from networks import TOWN
from sites import SITE, site, write_site

HOUR = timedelta(hours=1)
DAY = datetime(2025, 5, 20)  # noqa: DTZ001
NIGHT = 'periods = [{ hours = "22:00-06:00", price = 0.1 }]'
PRICES = [200 + hour for hour in range(24)]


def lines(heading, row, count=24, minutes=60):
    """`row` gets a time on the file's clock, and the price of its hour."""
    times = (DAY + timedelta(minutes=minutes * i) for i in range(count))
    return "\n".join([heading, *(row(time, PRICES[time.hour]) for time in times)])


def entsoe(*series):
    head = '<Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:document:7:3">'
    return f"{head}{''.join(series)}</Publication_MarketDocument>"


def time_series(points, curve="A03", resolution="PT15M", sequence=1):
    each = "<Point><position>{}</position><price.amount>{}</price.amount></Point>"
    key = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><curveType>{curve}</curveType>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><{key}>{sequence}</{key}><Period>"
        "<timeInterval><start>2025-05-19T22:00Z</start><end>2025-05-20T22:00Z</end></timeInterval>"
        f"<resolution>{resolution}</resolution>{''.join(each.format(*p) for p in points)}"
        "</Period></TimeSeries>"
    )


HOURLY_POINTS = [(4 * hour + 1, price) for hour, price in enumerate(PRICES)]
NODES = lines(
    "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)",
    lambda t, p: f"{t:%m/%d/%Y %H:%M},WEST,1,{p},2\n{t:%m/%d/%Y %H:%M},EAST,2,{p + 50},3",
)
MARKETS = {
    # The file, the site's zone, more keys, and the price from 09:00 on the site's clock.
    "Energi Data Service": (
        lines(
            "HourDK;HourUTC;PriceArea;SpotPriceEUR",
            lambda t, p: f"{t + 2 * HOUR:%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M};DK1;{p},00",
        ),
        "Europe/Helsinki",
        "",
        206,
    ),
    "ENTSO-E CSV": (
        lines(
            '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price"',
            lambda t, p: (
                f'"{t:%d/%m/%Y %H:%M:%S} (CEST) - {t + HOUR / 4:%d/%m/%Y %H:%M:%S} (CEST)",'
                f'"BZN|PT","Without Sequence","{p + t.minute}",""'
            ),
            96,
            15,
        ),
        "Europe/Lisbon",
        "",
        232.5,
    ),
    "ENTSO-E XML": (
        entsoe(time_series([(1, 5)], sequence=2), time_series([*HOURLY_POINTS, (40, 309)])),
        "Europe/Vienna",
        "",
        234,
    ),
    "ENTSO-E's other auction": (
        entsoe(time_series([(1, 5)], sequence=2), time_series(HOURLY_POINTS)),
        "Europe/Vienna",
        'where = { "sequence id" = 2 }',
        5,
    ),
    "OMIE, by quarters": (
        "OMIE - Mercado;Fecha Emisión :19/05/2025 - 13:10;;20/05/2025;Precio (EUR/MWh);;\n\n;"
        + "".join(f"H{h}Q{q};" for h in range(1, 25) for q in range(1, 5))
        + "\nPrecio en España (EUR/MWh);"
        + "  1,00;" * 96
        + "\nPrecio en Portugal (EUR/MWh);"
        + "".join(f" {p},00;" * 4 for p in PRICES),
        "Europe/Lisbon",
        'column = "Precio en Portugal"',
        210,
    ),
    "OMIE's marginal prices": (
        lines("MARGINALPDBC;", lambda t, p: f"{t:%Y;%m;%d};{t.hour + 1};1.5;{p};") + "\n*",
        "Europe/Madrid",
        'column = "Spain"',
        209,
    ),
    "AEMO": (
        lines(
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
            lambda t, p: f"SA1,{t + HOUR / 12:%Y/%m/%d %H:%M:%S},1400,{p},TRADE",
            288,
            5,
        ),
        "Australia/Adelaide",
        'column = "RRP"',
        209.5,
    ),
    "ERCOT": (
        lines(
            "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
            lambda t, p: "\n".join(
                f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{point}, {p + more},N"
                for point, more in (("HB_WEST", 0), ("LZ_WEST", 1))
            ),
        ),
        "America/Chicago",
        'where = "LZ_WEST"',
        210,
    ),
    "NYISO": (NODES, "America/New_York", 'where = { Name = "EAST" }, column = "LBMP"', 259),
    "CAISO": (
        lines(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,MW",
            lambda t, p: "\n".join(
                f"{t:%FT%T}-00:00,{t + HOUR:%FT%T}-00:00,{t:%F},1,N,{r}"
                for r in ("MCC,-3", f"LMP,{p}")
            ),
        ),
        "America/Los_Angeles",
        'where = { LMP_TYPE = "LMP" }, column = "MW"',
        216,
    ),
    "ISO New England": (
        lines(
            '"C","Day-Ahead Hourly Report"\n"H","Date","Hour Ending","Location Name","LMP"\n'
            '"H","Date","HE","String","$"',
            lambda t, p: f'"D","{t:%m/%d/%Y}","{t.hour + 1:02}",".Z.MAINE",{p}',
        )
        + '\n"T","24 lines"',
        "America/New_York",
        'column = "LMP"',
        209,
    ),
    "MISO": (
        "Day Ahead Market LMPs\n05/20/2025\n\n,,,All Hours-Ending are Eastern Standard Time (EST)\n"
        + ",".join(["Node,Type,Value", *(f"HE {h}" for h in range(1, 25))])
        + "\nHUB,Hub,MCC"
        + ",0" * 24
        + ",".join(["\nHUB,Hub,LMP", *map(str, PRICES)]),
        "America/Detroit",
        'where = { Node = "HUB", Value = "LMP" }',
        208,
    ),
    "Nord Pool": (
        lines("Date;Hours;SE3", lambda t, p: f"{t:%d-%m-%Y};{t:%H} - {t + HOUR:%H};{p},0"),
        "Europe/Stockholm",
        "",
        209,
    ),
    "keys for what the file does not say": (
        lines("t,p", lambda t, p: f"{t},{p}"),
        "Europe/Rome",
        'timezone = "UTC+1", stamps = "end"',
        209,
    ),
}


def spot_site(folder, zone, keys):
    spot = f"spot = {{ {', '.join(filter(None, keys))} }}"
    return write_site(folder, ('"UTC"', f'"{zone}"'), (NIGHT, spot))


def billed(folder, zone, *keys):
    """1 MW from 09:00 to 10:00, which costs that hour's price per MWh."""
    (folder / "load.csv").write_text("time,kW\n2025-05-20 09:00,1000\n2025-05-20 09:30,1000")
    done = mpcd("bill", spot_site(folder, zone, keys), folder / "load.csv", "--json")
    return done.stderr if done.returncode else json.loads(done.stdout)["total"]


def from_file(folder, text, zone, keys="", per="MWh"):
    (folder / "prices.txt").write_text(text, "cp1252")
    return billed(folder, zone, 'file = "prices.txt"', f'per = "{per}"', keys)


@pytest.mark.parametrize("market", MARKETS)
def test_a_market_file_gives_the_price_of_the_hour(tmp_path, market):
    *given, price = MARKETS[market]
    assert from_file(tmp_path, *given) == price


@pytest.mark.parametrize(
    ("text", "keys", "per", "message"),
    [
        (NODES, 'column = "LBMP"', "MWh", 'pick one with where = { "Name" = "WEST" }'),
        (NODES, 'column = "EAST"', "MWh", 'pick its rows with where = { "Name" = "EAST" }'),
        (NODES, 'where = "EST"', "MWh", 'where: no row has "EST"; did you mean'),
        (NODES, 'where = { Nme = "EAST" }', "MWh", 'no column "Nme"; did you mean "Name"'),
        (NODES, 'where = "EAST", column = "LBMP"', "kWh", 'per MWH, but per = "kWh"'),
        (
            entsoe(time_series(HOURLY_POINTS, "A01")),
            "",
            "MWh",
            "no spot price for 2025-05-20T09:15",
        ),
        (entsoe(time_series([(97, 1)])), "", "MWh", "a position 97 in a period of 96"),
        (entsoe("<Reason><text>No data</text></Reason>"), "", "MWh", "no values: No data"),
        ("<html><body>Log in</body></html>", "", "MWh", "XML of the kind <html>"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "", "MWh", "declares entities"),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_key(tmp_path, text, keys, per, message):
    assert message.lower() in from_file(tmp_path, text, "Europe/Rome", keys, per).lower()


def test_check_shows_a_sources_hours_on_the_sites_clock(tmp_path):
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    rows = (f"{hour + i * HOUR:%Y-%m-%d %H:%M},{(hour + i * HOUR).hour}" for i in range(-2, 30))
    (tmp_path / "p.csv").write_text("\n".join(["HourUTC,price", *rows]))
    spot = 'spot = { file = "p.csv", per = "kWh" }'
    found = check(site(tmp_path, ('"UTC"', '"Etc/GMT-3"'), (NIGHT, spot)))
    (detail,) = (finding.detail for finding in found if finding.subject.endswith("spot"))
    assert f"{hour + 5 * HOUR:%H}:00 {(hour + 2 * HOUR).hour}," in detail
    assert "times are in UTC, as the file says" in detail


@pytest.fixture
def server():
    class Pages(BaseHTTPRequestHandler):
        def do_GET(self):
            own.asked.append(parse_qs(urlsplit(self.path).query))
            page = own.pages[urlsplit(self.path).path]
            self.send_response(200)
            self.end_headers()
            self.wfile.write((page if isinstance(page, str) else json.dumps(page)).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Pages) as own:
        own.asked, own.url = [], f"http://127.0.0.1:{own.server_port}"
        threading.Thread(target=own.serve_forever, args=[0.01]).start()
        yield own
        own.shutdown()


def entries(key="t", shift=0, **more):
    times = (DAY + (hour + shift) * HOUR for hour in range(24))
    return [{key: t.isoformat(), "p": p, **more} for t, p in zip(times, PRICES, strict=True)]


SECONDS = [int((DAY + hour * HOUR).replace(tzinfo=UTC).timestamp()) for hour in range(24)]
FEEDS = {
    "parallel arrays": ({"d": {"t": SECONDS, "p": PRICES}}, 'list = "d", time = "t"', 207),
    "a zone in the key": (entries("TimeUTC"), 'time = "TimeUTC"', 207),
    "a zone by key": (entries(), 'time = "t", timezone = "Europe/Athens"', 210),
    "ends": (entries("valid_to", 1), 'time = "valid_to"', 209),
    "areas": (entries(area="N") + entries(shift=1, area="S"), 'time = "t", where.area = "S"', 208),
    "a table": (MARKETS["Nord Pool"][0], "", 209),
}


@pytest.mark.parametrize("kind", FEEDS)
def test_a_feed_gives_the_price_of_the_hour(tmp_path, server, kind):
    page, keys, price = FEEDS[kind]
    server.pages = {"/": page}
    assert (
        billed(tmp_path, "Europe/Rome", f'url = "{server.url}/", per = "MWh", value = "p"', keys)
        == price
    )


def test_pages_are_followed_but_only_on_the_same_server(tmp_path, server):
    keys = (
        f'url = "{server.url}/1", per = "MWh", list = "r", time = "t", value = "p", next = "next"'
    )
    server.pages = {
        "/1": {"r": entries()[:5], "next": "2"},
        "/2": {"r": entries()[5:], "next": None},
    }
    assert billed(tmp_path, "UTC", keys) == 209
    server.pages["/1"]["next"] = server.url.replace("http:", "https:") + "/2"
    assert "on another server" in billed(tmp_path, "UTC", keys)
    server.pages["/1"]["next"] = "1"
    assert "more than 20 pages" in billed(tmp_path, "UTC", keys)


def test_entsoe_as_a_feed_gets_its_dates_and_its_token(tmp_path, server, monkeypatch):
    monkeypatch.setenv("TOKEN", "s3cret")
    server.pages = {"/api": entsoe(time_series(HOURLY_POINTS))}
    url = f'url = "{server.url}/api?periodStart={{from:%Y%m%d%H%M}}&periodEnd={{until:%Y%m%d%H%M}}"'
    keys = url, 'per = "MWh", token = { env = "TOKEN" }, token_parameter = "securityToken"'
    assert billed(tmp_path, "Europe/Rome", *keys) == 209
    (asked,) = server.asked
    first, last = (datetime.strptime(asked[k][0] + "Z", "%Y%m%d%H%M%z") for k in list(asked)[:2])
    assert asked["securityToken"] == ["s3cret"] and last - first == 96 * HOUR
    assert first < datetime.now(UTC) < last
    server.pages = {"/api": "nothing"}
    assert "s3cret" not in billed(tmp_path, "Europe/Rome", *keys)


def kwh(time):
    """In a quarter of an hour: 40 kW at night, and 20 kW by day."""
    return 10 if time.hour < 6 or time.hour >= 22 else 5


def green_button_xml():
    readings = "".join(
        f"<espi:IntervalReading><espi:timePeriod><espi:duration>900</espi:duration><espi:start>"
        f"{SECONDS[7] + 900 * i}</espi:start></espi:timePeriod>"
        f"<espi:value>{10 * kwh(DAY + i * HOUR / 4)}</espi:value></espi:IntervalReading>"
        for i in range(96)
    )

    def entry(link, kind, inside="", related=""):
        links = f'<link rel="self" href="{link}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content><espi:{kind}>{inside}</espi:{kind}></content></entry>"

    unit = "<espi:uom>{}</espi:uom><espi:powerOfTenMultiplier>2</espi:powerOfTenMultiplier>"
    clock = "<espi:dstOffset>3600</espi:dstOffset><espi:tzOffset>-28800</espi:tzOffset>"
    parts = [entry("c", "LocalTimeParameters", clock)]
    for name, uom in (("gas", 169), ("power", 72)):
        parts += [
            entry(f"t/{name}", "ReadingType", unit.format(uom)),
            entry(f"m/{name}", "MeterReading", related=f"t/{name}"),
            entry(f"m/{name}/IntervalBlock/1", "IntervalBlock", readings),
        ]
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'<?xml version="1.0"?><feed {spaces}>{"".join(parts)}</feed>'


QUARTERS = [DAY + i * HOUR / 4 for i in range(96)]
DAY_OF_KWH = ",".join(str(kwh(time)) for time in QUARTERS)
METERS = {
    "Green Button CSV": lines(
        'Name,A WORKS\nAddress,"2 MILL LANE"\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST',
        lambda t, _: f"Electric,{t:%Y-%m-%d,%H:%M},{t:%H}:{t.minute + 14},{kwh(t)},kWh,$1.10",
        96,
        15,
    ),
    "Green Button XML": green_button_xml(),
    "NEM12": "\n".join(
        [
            "100,NEM12,202505220900,A,B\n200,6001,E1Q1,1,E1,N1,7,KWH,15,",
            f"300,20250520,{'1,' * 96}E52,,,20250521010000,",
            f"300,20250520,{DAY_OF_KWH},A,,,20250522010000,",
            f"200,6001,E1Q1,2,Q1,N1,7,kVArh,15,\n300,20250520,{'3,' * 96}A,,,20250521010000,\n900",
        ]
    ),
    "a row for each day": ",".join(
        ["Meter,Date (kWh)", *(f"{t + HOUR / 4:%H:%M}" for t in QUARTERS)]
    )
    + f"\nM1,20/05/2025,{DAY_OF_KWH}",
}


@pytest.mark.parametrize("meter", METERS)
def test_a_meters_export_is_billed_on_its_own_clock(tmp_path, meter):
    rate = {"energyratestructure": [[{"rate": 0.1}], [{"rate": 1}]], "flatdemandmonths": [0] * 12}
    rate["energyweekdayschedule"] = rate["energyweekendschedule"] = [
        [0] * 6 + [1] * 16 + [0] * 2
    ] * 12
    (tmp_path / "rate.json").write_text(json.dumps(rate | {"flatdemandstructure": [[{"rate": 2}]]}))
    (tmp_path / "load").write_text(METERS[meter])
    done = mpcd("bill", tmp_path / "rate.json", tmp_path / "load", "--json")
    assert json.loads(done.stdout)["total"] == 8 * 40 * 0.1 + 16 * 20 + 40 * 2, done.stderr


HISTORIANS = {
    "WinCC": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"{n}";"{t}";{v},0;{q};45797,5',
        "",
    ),
    "WinCC's archive": (
        "ValueName,Timestamp,RealValue,Quality,Flags",
        "{n},{t},{v},{q},8392705",
        "",
    ),
    "Ignition": ("tagpath,t_stamp,floatvalue,dataintegrity", "{n},{t},{v},{q}", ""),
    "Geo SCADA": ("RecordTime,FullName,ValueAsReal,QualityDesc,Id", "{t},{n},{v},{q},17", ""),
    "any other": (
        "when,what,raw,scaled,ok",
        "{t},{n},4095,{v},{q}",
        'tag_column = "what"\nvalue_column = "scaled"\nquality_column = "ok"',
    ),
}
MAPPED = """[telemetry]
tanks.tower = { column = "LT", unit = "m3" }
flows.works = { column = "FT", unit = "m3/h" }
"""


@pytest.mark.parametrize("historian", HISTORIANS)
def test_a_historians_long_table(tmp_path, historian):
    heading, row, keys = HISTORIANS[historian]

    def rows(t, _):
        bad = t.hour == 3
        level = row.format(n="LT", t=t, v=700 if bad else 1000 + t.hour, q=int(not bad))
        return level + "\n" + row.format(n="FT", t=t, v=120, q=1)

    (tmp_path / "log.csv").write_text(lines(heading, rows))
    loaded = site(tmp_path, text=SITE + MAPPED + keys)
    found = load_telemetry(loaded, str(tmp_path / "log.csv"), Hints())
    assert found.volume_m3["tower"].tolist()[:6] == [1000, 1001, 1002, 1003, 1004, 1005]


def test_of_records_by_hour_ending_a_flow_is_the_hours_and_a_level_the_moments(tmp_path):
    text = lines("Date,Hour Ending,LT,FT", lambda t, p: f"{t:%Y-%m-%d},{t.hour + 1},{p + 800},{p}")
    (tmp_path / "log.csv").write_text(text)
    found = load_telemetry(site(tmp_path, text=SITE + MAPPED), str(tmp_path / "log.csv"), Hints())
    nine = (DAY + 9 * HOUR).replace(tzinfo=UTC)
    assert (found.volume_m3["tower"][nine], found.flow_m3h["works"][nine]) == (1008, 209)


def test_numbered_headings_are_headings(tmp_path):
    rows = (f"{DAY + hour * HOUR}" + ",5" * 24 for hour in range(168))
    (tmp_path / "h.csv").write_text("\n".join([",".join(map(str, range(25))), *rows]))
    flags = "--hours", 2, "--timezone", "UTC", "--method", "ndf", "--out", tmp_path / "f.csv"
    assert mpcd("forecast", tmp_path / "h.csv", *flags).returncode == 0
    assert (tmp_path / "f.csv").read_text().startswith("time,1,2,3,")


def test_damaged_files_are_read_or_refused(tmp_path):
    samples = {f"{i}.txt": text for i, (text, *_) in enumerate(MARKETS.values())}
    samples |= {f"{name}.txt": text for name, text in METERS.items()} | {"town.inp": TOWN}
    for name, text in samples.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, fuzz.__file__, *samples, "--cases", "8", "--keep", tmp_path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout == f"0 faults in {8 * len(samples)} cases\n"
