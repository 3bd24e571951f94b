"""Prometheus metrics, kept up to date from the records that go to the journal."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, start_http_server

from mpcd_adapters.journal import ON_SCHEDULE, Record

# kind of record, its field: metric, label for the record's name, help
_GAUGES = {
    ("tank", "volume_m3"): ("tank_volume_cubic_meters", "tank", "Measured volume."),
    ("tank", "level_m"): ("tank_level_meters", "tank", "Measured level."),
    ("tank", "fill"): ("tank_fill_ratio", "tank", "0 at the tank's minimum, 1 at its maximum."),
    ("supply", "hours"): ("tank_supply_seconds", "tank", "With no inflow, as of the last plan."),
    **{
        ("month_supply", f"{who}{key}_hours"): (f"month_{who}{key}_supply_seconds", "tank", text)
        for key in ("lowest", "typical")
        for who, text in (("", "In this month so far."), ("baseline_", "Under level control."))
    },
    ("pump", "setting"): ("pump_running", "pump", "0 when stopped, else its relative speed."),
    ("pump_fit", "strength"): ("pump_strength_ratio", "pump", "Flow as a share of the model's."),
    ("meter", "power_kw"): ("meter_power_kilowatts", "meter", "Import, less export."),
    ("station_power", "power_kw"): ("station_power_kilowatts", "station", "Measured power."),
    ("power_fit", "ratio"): ("station_power_ratio", "station", "Power as a share of the model's."),
    ("savings", "saving"): ("month_saving", None, "In this billing month so far."),
    ("savings", "missed"): ("month_missed_saving", None, "While the PLC had the pumps."),
    ("forecast", "error"): ("forecast_error_ratio", "zone", "A step ahead, over the last 24 h."),
    ("authority", "in_control"): ("in_control", None, "1 while the PLC follows mpcd."),
    ("plan", "solve_s"): ("solve_duration_seconds", None, "Time taken by the last plan."),
    ("plan", "gap"): ("solve_gap_ratio", None, "Proved distance of the last plan from optimal."),
    ("plan", "cost"): ("planned_cost", None, "Cost of the last plan over its horizon."),
    ("plan", "violations"): ("planned_violations", None, "Limits that the last plan breaks."),
}
_RESULTS = ("ok", "failed")
_FALLBACKS = ("last_plan", "heuristic", "plc")
_GUARD_RULES = (
    "combination",
    "min_run",
    "min_rest",
    "starts",
    "full_tank",
    "empty_tank",
    "low_tank",
    "maintenance",
    "supply",
    "power_cap",
    "source_flow",
    "level_limits",
    "peak",
)
_ALARM_CAUSES = (
    "bad_reading",
    "unavailable",
    "not_following",
    "fallback",
    "no_flow",
    "burst",
    "plc",
    "journal",
    "running_empty",
    "overflowing",
    "over_limit",
    "advice",
    "site_file",
    "prices",
    "level_setpoints",
    "suspended",
    "scada",
    "out_of_band",
)


class Metrics:
    def __init__(self, control: bool) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._gauges = {key: self._gauge(*spec) for key, spec in _GAUGES.items()}
        self._mode = self._gauge("control_mode", None, "1 in control mode, 0 in advisory mode.")
        self._last_good = self._gauge(
            "last_good_cycle_timestamp_seconds", None, "When a cycle last ran without fault."
        )
        self._planner = self._gauge("planner_used", "planner", "1 for the last plan's planner.")
        self._connected = self._gauge("connected", "peer", "1 while the peer answers.")
        self._cycles = self._counter("cycles", "result", _RESULTS, "Control cycles.")
        self._writes = self._counter("setpoint_writes", "result", _RESULTS, "Setpoints written.")
        self._fallbacks = self._counter("fallbacks", "to", _FALLBACKS, "Fallbacks from the solver.")
        self._holds = self._counter("guard_holds", "rule", _GUARD_RULES, "Pumps held by the guard.")
        self._replans = Counter(
            "replans", "Cycles inside a step.", (), "mpcd", registry=self.registry
        )
        self._alarms = self._gauge("alarms", "cause", "Active alarms.")
        self.reset_gauges(control)

    def reset_gauges(self, control: bool) -> None:
        """Clear the gauges, since a new site file may lack a tank or a pump. Counters go on."""
        named = (self._gauges[key] for key, (_, label, _) in _GAUGES.items() if label)
        for gauge in (*named, self._connected, self._alarms):
            gauge.clear()
        self._gauges["authority", "in_control"].set(0)
        self._mode.set(control)
        for cause in _ALARM_CAUSES:
            self._alarms.labels(cause)
        self._active: dict[str, set[str]] = {}

    def _gauge(self, name: str, label: str | None, text: str) -> Gauge:
        return Gauge(name, text, [label] if label else [], "mpcd", registry=self.registry)

    def _counter(self, name: str, label: str, values: Iterable[str], text: str) -> Counter:
        """A series that began at 1 would show no increase, so each begins at 0."""
        counter = Counter(name, text, [label], "mpcd", registry=self.registry)
        for value in values:
            counter.labels(value)
        return counter

    def watch(self, peer: str, connected: Callable[[], bool | None]) -> None:
        self._connected.labels(peer).set_function(lambda: bool(connected()))

    def observe(self, records: Iterable[Record]) -> None:
        for record in records:
            for field, value in record.fields.items():
                if gauge := self._gauges.get((record.kind, field)):
                    series = gauge.labels(record.name) if record.name else gauge
                    # Prometheus wants every time in seconds.
                    scale = 3600 if field.endswith("hours") else 1
                    series.set(math.nan if value is None else scale * value)
            result = "ok" if record.fields.get("ok") else "failed"
            if record.kind == "plan":
                self._planner.clear()
                self._planner.labels(record.fields["planner"]).set(1)
            elif record.kind == "write":
                self._writes.labels(result).inc()
            elif record.kind == "fallback":
                self._fallbacks.labels(record.name).inc()
            elif record.kind == "guard" and record.fields["rule"] in _GUARD_RULES:
                self._holds.labels(record.fields["rule"]).inc()
            elif record.kind == "alarm":
                active = self._active.setdefault(record.fields["cause"], set())
                (active.add if record.fields["active"] else active.discard)(record.name)
                self._alarms.labels(record.fields["cause"]).set(len(active))
            elif record.kind == "cycle":
                self._replans.inc(record.fields["trigger"] not in ON_SCHEDULE)
                self._cycles.labels(result).inc()
                if result == "ok":
                    self._last_good.set(record.time.timestamp())

    @contextmanager
    def served(self, host: str, port: int) -> Iterator[None]:
        server, _ = start_http_server(port, host, self.registry)
        try:
            yield
        finally:
            server.shutdown()
            server.server_close()
