"""Synthetic files in the shapes in which markets, meters and historians publish them."""

import json
import random
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

import pytest

import fuzz
from in_process import mpcd
from mpcd.service.check import check
from mpcd.studies.history.telemetry import load_telemetry
from mpcd_adapters.feeds import read_series
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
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
    return f"""<?xml version="1.0" encoding="utf-8"?>
  <Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">
    <mRID>0123456789abcdef0123456789abcdef</mRID>
    <revisionNumber>1</revisionNumber>
    <type>A44</type>
    <sender_MarketParticipant.marketRole.type>A32</sender_MarketParticipant.marketRole.type>
    <createdDateTime>2025-05-19T12:00:00Z</createdDateTime>
    <period.timeInterval><start>2025-05-19T22:00Z</start><end>2025-05-20T22:00Z</end></period.timeInterval>
    {"".join(series)}
  </Publication_MarketDocument>"""


def time_series(points, curve="A03", resolution="PT15M", sequence=1, day=20, currency="EUR"):
    each = "<Point><position>{}</position><price.amount>{}</price.amount></Point>\n"
    key = "classificationSequence_AttributeInstanceComponent.position"
    return f"""<TimeSeries>
      <mRID>{sequence}</mRID>
      <auction.type>A01</auction.type>
      <businessType>A62</businessType>
      <in_Domain.mRID codingScheme="A01">10YAT-APG------L</in_Domain.mRID>
      <out_Domain.mRID codingScheme="A01">10YAT-APG------L</out_Domain.mRID>
      <contract_MarketAgreement.type>A01</contract_MarketAgreement.type>
      <currency_Unit.name>{currency}</currency_Unit.name>
      <price_Measure_Unit.name>MWH</price_Measure_Unit.name>
      <{key}>{sequence}</{key}>
      <curveType>{curve}</curveType>
      <Period>
        <timeInterval>
          <start>2025-05-{day - 1}T22:00Z</start><end>2025-05-{day}T22:00Z</end>
        </timeInterval>
        <resolution>{resolution}</resolution>
        {"".join(each.format(*point) for point in points)}
      </Period>
    </TimeSeries>"""


def marginal(day, prices):
    rows = (f"{day:%Y;%m;%d};{i + 1};1.50;{price:.2f};" for i, price in enumerate(prices))
    return "\r\n".join(["MARGINALPDBC;", *rows, "*", ""])


def omie_table(day, prices):
    numbers = range(len(prices))
    heads = [f"H{i // 4 + 1}Q{i % 4 + 1}" if len(prices) > 25 else f"{i + 1}" for i in numbers]
    return (
        f"OMIE - Mercado de electricidad;Fecha Emisión :{day - 24 * HOUR:%d/%m/%Y} - 13:10;;"
        f"{day:%d/%m/%Y};Precio del mercado diario (EUR/MWh);;;;\n\n;{';'.join(heads)};\n"
        f"Precio en España (EUR/MWh);{'  1,00;' * len(prices)}\n"
        f"Precio en Portugal (EUR/MWh);{''.join(f'  {p},00;' for p in prices)}\n"
        f"Energía total (MWh);{'  20000,5;' * len(prices)}\n{';' * len(prices)}\n"
    )


def nord_pool(currency="EUR", areas=("SE3",)):
    def span(first, last):
        ends = (f"{DAY + (hour - 2) * HOUR:%FT%TZ}" for hour in (first, last))
        return dict(zip(("deliveryStart", "deliveryEnd"), ends, strict=True))

    return {
        "deliveryDateCET": "2025-05-20",
        "updatedAt": "2025-05-19T11:08:13.1234567Z",
        "deliveryAreas": areas,
        "multiAreaEntries": [
            span(h, h + 1) | {"entryPerArea": {a: p + 100 * i for i, a in enumerate(areas)}}
            for h, p in enumerate(PRICES)
        ],
        "blockPriceAggregates": [
            span(h, h + 8) | {"averagePricePerArea": {areas[0]: {"average": 7}}} for h in (0, 8, 16)
        ],
        "currency": currency,
    }


def aemo(minutes):
    ends = (DAY + timedelta(minutes=minutes * i) for i in range(1, 1440 // minutes + 1))
    rows = [
        {"SETTLEMENTDATE": end.isoformat(), "REGIONID": region, "TOTALDEMAND": 1400.5}
        | {"RRP": PRICES[(end - HOUR / 60).hour] + more, "PERIODTYPE": "ACTUAL"}
        for end in ends
        for region, more in (("NSW1", 50), ("SA1", 0))
    ]
    return json.dumps({"5MIN": rows})


QUARTERLY = [price for price in PRICES for _ in range(4)]
NEXT_DAY = DAY + 24 * HOUR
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
    "ENTSO-E's hours, then its quarters": (
        entsoe(time_series(enumerate(PRICES, 1), "A01", "PT60M"), time_series([(1, 5)], day=21)),
        "Europe/Vienna",
        'where = { "area id" = "10YAT-APG------L" }',
        209,
    ),
    "OMIE, by quarters": (
        omie_table(DAY, QUARTERLY),
        "Europe/Lisbon",
        'column = "Precio en Portugal"',
        210,
    ),
    "OMIE's tables of quarters and of hours": (
        omie_table(DAY - 24 * HOUR, [5] * 96) + omie_table(DAY, PRICES),
        "Europe/Lisbon",
        'column = "Precio en Portugal"',
        210,
    ),
    "OMIE's marginal prices": (marginal(DAY, PRICES), "Europe/Madrid", 'column = "Spain"', 209),
    "OMIE's hours before its quarters": (
        marginal(DAY, PRICES) + marginal(NEXT_DAY, [5] * 96),
        "Europe/Madrid",
        'column = "Spain"',
        209,
    ),
    "OMIE's quarters after its hours": (
        marginal(DAY - 24 * HOUR, [5] * 24) + marginal(DAY, QUARTERLY),
        "Europe/Madrid",
        'column = "Spain"',
        209,
    ),
    "Nord Pool's JSON": (json.dumps(nord_pool()), "Europe/Stockholm", "", 209),
    "Nord Pool's JSON, by its paths": (
        json.dumps(nord_pool(areas=("SE3", "FI"))),
        "Europe/Helsinki",
        'list = "multiAreaEntries", time = "deliveryStart", value = "entryPerArea.FI"',
        308,
    ),
    "AEMO's JSON": (aemo(5), "Australia/Adelaide", 'column = "RRP", where = "SA1"', 209.5),
    "AEMO's JSON by half hours": (
        aemo(30),
        "Australia/Brisbane",
        'list = "5MIN", time = "SETTLEMENTDATE", value = "RRP", where.REGIONID = "NSW1"',
        259,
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


def spot_site(folder, zone, keys, currency=""):
    spot = f"spot = {{ {', '.join(filter(None, keys))} }}"
    return write_site(folder, ('"UTC"', f'"{zone}"'), ('"EUR"', f'"{currency}"'), (NIGHT, spot))


def billed(folder, zone, *keys, currency=""):
    """1 MW from 09:00 to 10:00, which costs that hour's price per MWh."""
    (folder / "load.csv").write_text("time,kW\n2025-05-20 09:00,1000\n2025-05-20 09:30,1000")
    done = mpcd("bill", spot_site(folder, zone, keys, currency), folder / "load.csv", "--json")
    return done.stderr if done.returncode else json.loads(done.stdout)["total"]


def from_file(folder, text, zone, keys="", per="MWh", currency=""):
    (folder / "prices.txt").write_text(text, "cp1252")
    return billed(folder, zone, 'file = "prices.txt"', f'per = "{per}"', keys, currency=currency)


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
        (marginal(DAY, QUARTERLY[:40]), "", "MWh", "40 periods for 2025-05-20"),
        (
            entsoe(time_series([(1, 5)]), time_series([(1, 20)], day=21, currency="PLN")),
            "",
            "MWh",
            "in both EUR/MWH and PLN/MWH",
        ),
        (json.dumps(nord_pool(areas=("SE3", "FI"))), "", "MWh", 'value = "entryPerArea.SE3"'),
        (json.dumps({"a": nord_pool(), "b": nord_pool()}), "", "MWh", 'list = "a.multiAreaE'),
        (json.dumps(nord_pool())[:-9], "", "MWh", "is not JSON"),
        (json.dumps(nord_pool() | {"unit": "EUR/MWh"}), "", "kWh", 'per MWh, but per = "kWh"'),
        (json.dumps(nord_pool()).replace(": 200}", ': "n/a"}'), "", "MWh", "'n/a' is no usable"),
        (json.dumps(nord_pool()).replace(": 200}", ": NaN}"), "", "MWh", "nan is no usable"),
        (aemo(30), 'column = "RRP"', "MWh", 'where = { "REGIONID" = "NSW1" }'),
        (aemo(30), 'column = "RRP", where = "SA"', "MWh", 'no entry has "SA"; did you mean "SA1"'),
    ],
    ids=lambda part: part[:30],
)
def test_what_cannot_be_told_is_refused_with_its_key(tmp_path, text, keys, per, message):
    assert message.lower() in from_file(tmp_path, text, "Europe/Rome", keys, per).lower()


def headed(heading):
    return lines(f"time,{heading}", lambda t, p: f"{t},{p}")


@pytest.mark.parametrize(
    ("text", "per", "same", "other"),
    [
        (entsoe(time_series(HOURLY_POINTS)), "MWh", "€", "SEK"),
        (json.dumps(nord_pool("SEK")), "MWh", "kr", "EUR"),
        (headed("SpotPriceDKK"), "MWh", "DKK", "€"),
        (headed("LMP ($/MWh)"), "MWh", "USD", "GBP"),
        (headed("price [CAD/MWh]"), "MWh", "$", "USD"),
        (headed("price [GEL/MWh]"), "MWh", "GEL", "AMD"),
        (headed("Preis (ct/kWh)"), "kWh", "ct", "EUR"),
        (headed("rate (p/kWh)"), "kWh", "pence", "£"),
        (lines("time,price", lambda t, p: f"{t},${p}.00"), "MWh", "USD", "EUR"),
        (lines("Zeit;Preis", lambda t, p: f"{t};{p},00 €"), "MWh", "EUR", "GBP"),
        (lines("time,GBP,fee", lambda t, p: f"{t},{p},£1.50"), "MWh", "£", "€"),
    ],
    ids=lambda part: part[:20],
)
def test_prices_in_another_currency_need_a_factor(tmp_path, text, per, same, other):
    total = 209 if per == "MWh" else 209_000
    assert from_file(tmp_path, text, "Europe/Rome", "", per, same) == total
    assert "give the factor" in from_file(tmp_path, text, "Europe/Rome", "", per, other)
    assert from_file(tmp_path, text, "Europe/Rome", "factor = 2", per, other) == 2 * total


def test_a_volume_beside_prices_with_signs_is_not_taken_for_the_price(tmp_path):
    text = lines("time,volume,price", lambda t, p: f"{t},500,${p}.00")
    assert '"volume" may be no price' in from_file(tmp_path, text, "Europe/Rome")
    assert from_file(tmp_path, text, "Europe/Rome", 'column = "price"') == 209


@pytest.mark.parametrize("file", [marginal, omie_table])
@pytest.mark.parametrize("per_hour", [1, 4])
@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_omies_periods_count_on_when_the_clocks_change(tmp_path, file, per_hour, day, hours):
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo("Europe/Madrid"))
    (tmp_path / "p").write_text(file(midnight, range(hours * per_hour)))
    column = "Spain" if file is marginal else "Precio en Portugal"
    found = read_series(tmp_path / "p", ZoneInfo("UTC"), Hints(), column)
    assert found.values.tolist() == list(range(hours * per_hour))
    assert found.edges_s.tolist() == [
        midnight.timestamp() + i * 3600 / per_hour for i in range(hours * per_hour + 1)
    ]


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
    "parallel arrays by their paths": ({"d": {"t": SECONDS}, "p": PRICES}, 'time = "d.t"', 207),
}


@pytest.mark.parametrize("kind", FEEDS)
def test_a_feed_gives_the_price_of_the_hour(tmp_path, server, kind):
    page, keys, price = FEEDS[kind]
    server.pages = {"/": page}
    assert (
        billed(tmp_path, "Europe/Rome", f'url = "{server.url}/", per = "MWh", value = "p"', keys)
        == price
    )


@pytest.mark.parametrize("market", [m for m in MARKETS if "JSON" in m or "XML" in m])
def test_an_answer_gives_the_price_that_its_saved_file_does(tmp_path, server, market):
    text, zone, keys, price = MARKETS[market]
    server.pages = {"/": text}
    assert billed(tmp_path, zone, f'url = "{server.url}/", per = "MWh"', keys) == price


def test_a_feed_of_other_load_has_its_unit_as_a_file_has(tmp_path, server):
    server.pages = {"/": headed("works [MW]")}
    meter = f'[meters.main]\nstations = ["works"]\nother_load = {{ url = "{server.url}/" }}'
    loaded = site(tmp_path, text=SITE + meter)
    assert loaded.other_kw("main", DAY.replace(tzinfo=UTC), 3600).values[0] == 200_000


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


SAMPLES = {name: text for name, (text, *_) in MARKETS.items()} | METERS | {"town.inp": TOWN}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, name):
    draw = random.Random(name)
    for _ in range(4):
        (tmp_path / name).write_bytes(fuzz.damaged(SAMPLES[name].encode(), draw))
        try:
            fuzz.read(tmp_path / name)
        except InputError as error:
            assert "\n" not in str(error)
