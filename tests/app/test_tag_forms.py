"""Tags and commands as SCADA has them, and servers that are slow, against node-opcua."""

import asyncio
import json
from contextlib import closing
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

import servers
from in_process import mpcd
from mpcd.control.clock import SimulatedClock
from mpcd.readings import UNCONFIRMED
from mpcd.service.dropped import DroppedPumps
from mpcd.service.opcua import open_client
from mpcd.service.scada import Scada
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError
from mpcd_models.estimation.faults import Instrument
from mpcd_models.estimation.totaliser import Totaliser
from sites import MONDAY, SITE, site

CONTROL = "[control]", '[control]\nmode = "control"'
DRIVES = (
    '{ pumps = ["P1"], flow',
    '{ pumps = ["P1"], speed = "83.3%", flow = "80 m3/h", power = "17 kW" },\n'
    '{ pumps = ["P1"], flow',
)


def tag(kind, value, **more):
    return {"type": kind, "value": value, **more}


def output(kind="Boolean", value=False, **more):
    return tag(kind, value, writable=True, **more)


USUAL = {
    "Enable": tag("Boolean", True),
    "Beat": output("Int16", 0),
    "Level": tag("Float", 3),
    **{f"{pump}.On": tag("Boolean", False) for pump in ("P1", "P2")},
    **{f"{pump}.Run": output() for pump in ("P1", "P2")},
}


class Station:
    """The test site on a server. In `keys`, `@` begins a node."""

    def __init__(self, folder, plc, keys, *edits):
        usual = {
            "enable": '"@Enable"',
            "heartbeat": '"@Beat"',
            "tanks.tower": '{ node = "@Level", unit = "m" }',
            'pumps."{pump}"': '{ status = "@{pump}.On", command = "@{pump}.Run" }',
        }
        lines = [f"{key} = {value}" for key, value in (usual | keys).items() if value]
        text = "\n".join([SITE, "[opcua]", f'endpoint = "{plc.endpoint}"', *lines])
        self.site = site(folder, *edits, text=text.replace("@", "nsu=urn:test:plc;s="))
        self.plc, self.elapsed_s = plc, 0.0
        self.client = open_client(self.site, lambda: self.elapsed_s)
        self.scada = Scada(self.site, self.client, elapsed_s=lambda: self.elapsed_s)
        self.run = (runner := asyncio.Runner()).run
        self._runner = runner

    def close(self):
        self.run(self.client.close())
        self._runner.close()

    def read(self, **values):
        if values:
            self.plc.change(set={name.replace("_", "."): v for name, v in values.items()})
        return self.run(self.scada.read(datetime.now(UTC)))

    def write(self, **settings):
        return self.run(self.scada.write(settings))

    def written(self):
        return [(write["tag"], write["value"]) for write in self.plc.writes()]

    def failures(self):
        checks = json.loads(mpcd("check", self.site.path, "--json").stdout)["checks"]
        return {c["subject"].removeprefix("opcua."): c["detail"] for c in checks if not c["ok"]}


@pytest.fixture
def station(tmp_path, node_plc, cleanup):
    def made(tags, keys=None, *edits):
        plc = node_plc(USUAL | tags)
        return cleanup.enter_context(closing(Station(tmp_path, plc, keys or {}, *edits)))

    return made


def test_a_status_that_is_neither_on_nor_off_is_a_bad_reading(station):
    plant = station({"P1.On": tag("Int16", 4)})
    assert plant.read().settings == {"P2": 0}
    assert "holds 4, which is neither on nor off" in plant.failures()["pumps.P1.status"]


def test_bits_of_a_word(station):
    bits = {"status": 0, "auto": 2, "tripped": 15}
    keys = {f"pumps.P1.{use}": f'{{ node = "@Word", bit = {bit} }}' for use, bit in bits.items()}
    keys["pumps.P2.status"] = '{ node = "@Word", bit = 1, on = 0, off = 1 }'
    plant = station({"Word": tag("Int16", 0b0111)}, keys)
    assert (plant.read().settings, plant.read().unavailable) == ({"P1": 1, "P2": 0}, {})
    reading = plant.read(Word=0b0100 - 2**15)
    assert (reading.settings, reading.unavailable) == ({"P1": 0, "P2": 1}, {"P1": "is tripped"})


@pytest.mark.parametrize(
    ("kind", "codes", "shown"),
    [
        ("UInt16", "on = [2, 3], off = [0, 1], fault = [8, 9]", [3, 1, 9, 7]),
        (
            "String",
            'on = "Running", off = ["Off", "Ready"], fault = "Trip"',
            ["RUNNING ", "ready", "Trip", ""],
        ),
    ],
)
def test_lists_of_values_or_words_with_fault_codes(station, kind, codes, shown):
    keys = {"pumps.P1.status": f'{{ node = "@State", {codes} }}'}
    plant = station({"State": tag(kind, shown[0])}, keys)
    readings = [plant.read(State=value) for value in shown]
    assert [r.settings.get("P1") for r in readings] == [1, 0, 0, None]
    assert [r.unavailable.get("P1") for r in readings] == [None, None, "is tripped", None]


def test_a_switch_of_three_positions_and_a_fault_code(station):
    keys = {"pumps.P1.auto": '{ node = "@HOA", on = 2 }', "pumps.P1.tripped": '"@Code"'}
    keys["pumps.P2.auto"] = '"@Auto"'
    tags = {"HOA": tag("Byte", 2), "Code": tag("Int16", 0), "Auto": tag("Int16", 5)}
    plant = station(tags, keys)
    assert plant.read().unavailable == {"P2": UNCONFIRMED}
    assert plant.read(Code=17, Auto=1).unavailable == {"P1": "is tripped"}
    assert plant.read(HOA=1).unavailable == {"P1": "is in manual"}


def test_a_level_in_percent(station):
    keys = {"tanks.tower": '{ node = "@Level", unit = "%", range = ["1 m", "6 m"] }'}
    plant = station({"Level": tag("Float", 40)}, keys)
    assert plant.site.plant.tanks[0].shape.level_m(
        plant.read().volume_m3["tower"]
    ) == pytest.approx(3)


def test_flows_for_each_pump_add_up_and_a_pump_at_rest_needs_none(station):
    tags = {"P1.On": tag("Boolean", True), "P1.Q": tag("Float", 30)}
    tags["P2.Q"] = tag("Float", 0, status="BadSensorFailure")
    plant = station(tags, {'flows."{pump}"': '{ node = "@{pump}.Q", unit = "L/s" }'})
    assert plant.read().flow_m3h == {"works": pytest.approx(108)}
    assert plant.read(P2_On=True).flow_m3h == {}


def test_a_totaliser_that_rolls_over_and_is_reset(station):
    keys = {"flows.works": '{ node = "@Total", unit = "m3", scale = 0.1, totaliser = true }'}
    plant, flows = station({"P1.On": tag("Boolean", True), "Total": tag("UInt16", 0)}, keys), []
    counts = [(65250 + 20 * n) % 65536 for n in range(28)] + [20 * n for n in range(13)]
    for minute, total in enumerate(counts):
        plant.elapsed_s, reading = 60 * (minute + 1), plant.read(Total=total)
        flows.append(reading.flow_m3h.get("works"))
        assert (flows[-1] is None) == ((Instrument.FLOW, "works") in reading.unsettled)
    assert {round(m3h) for m3h in flows if m3h is not None} == {120}
    assert all(flows[minute] for minute in (14, 27, 40))


@given(st.floats(15, 900), st.sampled_from([0.01, 1, 10]), st.floats(0, 1))
def test_a_coarse_totaliser_gives_its_rate_and_then_sees_it_end(m3h, m3_per_count, phase):
    totaliser = Totaliser(60)
    totals = [
        (m3h * min(n, 240) / 60 / m3_per_count + phase) // 1 * m3_per_count for n in range(400)
    ]
    rates = [totaliser.per_hour(60 * n, total) for n, total in enumerate(totals)]
    assert rates[120:240] == pytest.approx([m3h] * 120, rel=0.2)
    assert rates[-1] == 0


def test_commands_to_bits_leave_the_rest_of_the_word(station):
    keys = {
        f"pumps.{p}.command": f'{{ node = "@Word", bit = {b} }}' for p, b in (("P1", 0), ("P2", 15))
    }
    plant = station({"Word": output("Int16", 0b1010)}, keys)
    assert plant.write(P1=1, P2=1) == plant.write(P1=0) == {}
    assert plant.written() == [("Word", 0b1011 - 2**15), ("Word", 0b1010 - 2**15)]


def test_commands_in_words(station):
    keys = {"pumps.P1.command": '{ node = "@Mode", on = "RUN", off = "STOP" }'}
    plant = station({"Mode": output("String", "")}, keys)
    assert plant.write(P1=1) == plant.write(P1=0) == {}
    assert plant.written() == [("Mode", "RUN"), ("Mode", "STOP")]


PULSES = {
    'pumps."{pump}"': '{ status = "@{pump}.On", start = "@{pump}.Go", stop = "@{pump}.Halt" }',
    "pulse": '"0.1 s"',
}
PULSED = {f"{pump}.{word}": output() for pump in ("P1", "P2") for word in ("Go", "Halt")}


def test_a_pulse_is_held_and_ends_and_one_left_on_is_cleared_first(station):
    plant = station(PULSED | {"P1.Go": output(value=True)}, PULSES)
    assert plant.write(P1=0) == {}
    assert plant.written() == [("P1.Go", False), ("P1.Halt", True), ("P1.Halt", False)]
    on_ms, off_ms = (write["ms"] for write in plant.plc.writes()[1:])
    assert off_ms - on_ms >= 99


def test_a_pulse_is_repeated_at_the_first_beat_but_not_with_each_plan(station):
    plant = station(PULSED, PULSES)
    plant.read()
    plant.write(P1=1, P2=0)
    before = len(plant.written())
    assert plant.run(plant.scada.beat(1)) is plant.run(plant.scada.beat(2)) is None
    plant.read(P1_On=True)
    plant.write(P1=1, P2=0)
    assert plant.written()[before:] == [("Beat", 1), ("P1.Go", True), ("P1.Go", False), ("Beat", 2)]


def word_of_codes(**more):
    keys = {"pulse": '"0.05 s"', "read_back": '"1 s"'}
    for n, pump in enumerate(("P1", "P2"), start=1):
        codes = f"on = {10 + n}, off = {20 + n}, self_clearing = true"
        keys[f"pumps.{pump}.command"] = f'{{ node = "@Order", {codes} }}'
    return {"Order": output("Int16", 0, **more)}, keys


@pytest.mark.parametrize("clears_ms", [0, 300])
def test_a_self_clearing_word_takes_one_command_at_a_time(station, clears_ms):
    plant = station(*word_of_codes(clearsMs=clears_ms))
    assert plant.write(P1=1, P2=0) == {}
    assert plant.written() == [("Order", 11), ("Order", 22)]
    first_ms, second_ms = (write["ms"] for write in plant.plc.writes())
    assert second_ms - first_ms >= clears_ms


def test_a_command_that_the_plc_does_not_take_is_withdrawn(station):
    plant = station(*word_of_codes())
    plant.run(plant.scada.beat(1))
    assert "has not cleared" in plant.write(P1=1)["P1"]
    assert plant.written()[1:] == [("Order", 11), ("Order", 0)]


def test_a_pulsed_pump_that_leaves_the_site_file_is_stopped(tmp_path, station):
    plant, journal, clock = station(PULSED, PULSES), Journal(), SimulatedClock(MONDAY, MONDAY)
    plant.run(DroppedPumps(plant.site, plant.client, journal, clock).stop())
    journal.add([Record(MONDAY, "write", "P2", {"setting": 1, "ok": True})])
    fewer = Station(tmp_path, plant.plc, PULSES, ('"P2"', '"P3"')).site
    assert plant.run(DroppedPumps(fewer, plant.client, journal, clock).stop()) is None
    assert plant.written() == [("P2.Halt", True), ("P2.Halt", False)]


def test_a_speed_that_is_scaled_to_27648_reads_back_near_enough(station):
    tags = {"P1.Speed": output("Float", 0, counts=27648), "P2.Speed": output("Int16", 0)}
    keys = {"pumps.P1.speed": '{ node = "@P1.Speed", full = 100 }', "read_back": '"0.1 s"'}
    keys["pumps.P2.speed"] = '{ node = "@P2.Speed", full = 27648 }'
    plant = station(tags, keys, DRIVES)
    assert plant.write(P1=0.833, P2=0.5) == {}
    assert plant.written()[:2] == [("P1.Speed", pytest.approx(83.3)), ("P2.Speed", 13824)]
    assert 0.8329 < plant.read(P1_On=True).settings["P1"] < 0.83299


def test_a_pump_is_not_started_if_its_speed_reads_back_wrong(station):
    keys = {"pumps.P1.speed": '{ node = "@Speed", full = 100 }', "read_back": '"0.1 s"'}
    plant = station({"Speed": output("Float", 0, counts=40)}, keys, DRIVES)
    assert plant.write(P1=0.833) == {"P1": "reads back as 82.5"}
    assert [name for name, _ in plant.written()] == ["Speed"]


def test_a_flow_setpoint_is_written_before_the_start(station):
    rows = DRIVES[0], DRIVES[1].replace('speed = "83.3%", ', "")
    edits = rows, ('to = "tower"', 'to = "tower"\nflow_control = true')
    keys = {"flow_setpoints.works": '{ node = "@Flow", unit = "L/s" }'}
    plant = station({"Flow": output("Double", 0)}, keys, *edits)
    assert plant.write(P1=80 / 120) == {}
    assert plant.written() == [("Flow", pytest.approx(80 / 3.6)), ("P1.Run", True)]
    assert plant.read(P1_On=True).settings["P1"] == pytest.approx(80 / 120)


def test_a_write_that_shows_after_10_s_arrives(station):
    assert station({"P1.Run": output(showsMs=10_000)}).write(P1=1) == {}


def test_a_tag_that_takes_6_s_costs_only_itself(station, caplog):
    keys = {"flows.works": '{ node = "@Flow", unit = "m3/h" }'}
    plant = station(
        {"Flow": tag("Float", 7, pollMs=6000)}, keys, ("[control]", '[control]\nsample = "1 s"')
    )
    for _ in range(3):
        reading = plant.read()
        assert (reading.lacking(plant.site.plant), reading.flow_m3h) == ([], {})
    assert plant.write(P1=1) == {} and "BadTimeout" in caplog.text
    # With all of them, alone, and then in the background, where no later read waits for it.
    assert plant.plc.events().count({"polled": "Flow"}) == 3
    plant.plc.change(pollMs={"Flow": 0})
    servers.eventually(lambda: plant.read().flow_m3h == {"works": 7})


def test_a_longer_timeout_waits_for_it_and_a_recent_value_is_not_polled_again(station):
    keys = {"flows.works": '{ node = "@Flow", unit = "m3/h" }', "timeout": '"30 s"'}
    plant = station({"Flow": tag("Float", 7, pollMs=6000)}, keys)
    assert plant.read().flow_m3h == plant.read().flow_m3h == {"works": 7}
    assert plant.plc.events().count({"polled": "Flow"}) == 1


def test_a_status_code_is_named_without_its_flags(station):
    flags = "InfoTypeDataValue | LimitHigh"
    tags = {"Level": tag("Float", 3, status="UncertainEngineeringUnitsExceeded", flags=flags)}
    plant = station(tags | {"P1.On": tag("Boolean", True, flags=flags)})
    assert "UncertainEngineeringUnitsExceeded;" in plant.failures()["tanks.tower"]
    assert plant.read().settings["P1"] == 1


def test_failover_follows_the_service_level(tmp_path, station, cleanup):
    (tmp_path / "spare").mkdir()
    tags = USUAL | {"P1.On": tag("Boolean", True)}
    spare = cleanup.enter_context(servers.node_plc(tmp_path / "spare", tags, servers.free_port()))
    plant = station({}, {"redundant_endpoint": f'"{spare.endpoint}"'})
    cleanup.callback(plant.plc.change, serviceLevel=255)
    on_spare = []
    for main, other in ((200, 255), (100, 50), (100, 150), (255, 210), (255, 1)):
        plant.plc.change(serviceLevel=main), spare.change(serviceLevel=other)
        plant.elapsed_s += 60
        on_spare.append(plant.read().settings["P1"])
    assert on_spare == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("tags", "keys", "subject", "words"),
    [
        ({"Beat": output()}, {}, "heartbeat", "must count to 32767"),
        ({"Beat": output("Byte", 0)}, {}, "heartbeat", "does not fit its type, Byte"),
        ({}, {"pumps.P1.command": '{ node = "@P1.Run", on = 2 }'}, "pumps.P1.command", "Boolean"),
        ({}, {"pumps.P1.command": '{ node = "@P1.Run", bit = 3 }'}, "pumps.P1.command", "no bit 3"),
        (
            {"S": output("Int16", 0)},
            {"pumps.P1.speed": '{ node = "@S", full = 1 }'},
            "pumps.P1.speed",
            "too coarse",
        ),
        (
            {"Q": tag("Float", 118)},
            {"flows.works": '{ node = "@Q", unit = "m3/h" }'},
            "flows.works",
            "no pump runs",
        ),
        (
            {"Q": tag("Float", 1), "P2.On": tag("Boolean", True)},
            {"flows.works": '{ node = "@Q", unit = "m3/h" }'},
            "flows.works",
            "P2 runs, which should give 150 m3/h",
        ),
        (
            {"A": tag("Boolean", False)},
            {"pumps.P1.auto": '"@A"', "pumps.P2.auto": '"@A"'},
            "pumps",
            "nothing to command",
        ),
    ],
)
def test_check_finds_what_run_would_trip_on(station, tags, keys, subject, words):
    plant = station(tags, keys, CONTROL)
    ((found, detail),) = plant.failures().items()
    assert found == subject and words in detail
    assert plant.written() == []


def test_control_mode_without_tags_fails_the_check(tmp_path):
    done = mpcd("check", site(tmp_path, CONTROL).path)
    assert done.returncode == 1 and "nothing to command" in done.stdout


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pumps.P2.command": '{ node = "@P1.Run", bit = 0 }'}, "is also pumps.P1.command"),
        ({"pumps.P1.start": '"@Go"'}, "or start and stop, not both"),
        ({"pumps.P1.command": '{ node = "@W", self_clearing = true }'}, "returns to 0"),
        ({"pumps.P1.status": '{ node = "@W", on = [1, 2], fault = 2 }'}, "fault: must differ"),
        ({"pumps.P1.tripped": '"@P1.On"'}, "is also pumps.P1.status"),
        ({"tanks.tower": '{ node = "@L", unit = "%" }'}, "tower.range: missing"),
        ({"flows.P1": '{ node = "@Q", unit = "L/s" }'}, "flows.P2: missing"),
        ({"flows.works": '{ node = "@Q", unit = "m3" }'}, "not a unit of flow"),
        ({"pumps.P1.start_level": '"@L1"'}, r"needs \[level_setpoints.P1\]"),
        ({"timeout": '"2 min"'}, "timeout: must be at most"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused(station, keys, words):
    with pytest.raises(InputError, match=words):
        station({}, keys)
