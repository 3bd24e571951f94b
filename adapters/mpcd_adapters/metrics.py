"""Prometheus metrics, kept up to date from the records that go to the journal."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, start_http_server

from mpcd_adapters.journal import Record

# kind of record, its field: metric, label for the record's name, help
_GAUGES = {
    ("tank", "volume_m3"): ("tank_volume_cubic_meters", "tank", "Measured volume."),
    ("tank", "level_m"): ("tank_level_meters", "tank", "Measured level."),
    ("tank", "fill"): ("tank_fill_ratio", "tank", "0 at the tank's minimum, 1 at its maximum."),
    ("pump", "setting"): ("pump_running", "pump", "0 when stopped, else its relative speed."),
    ("pump_fit", "strength"): ("pump_strength_ratio", "pump", "Flow as a share of the model's."),
    ("forecast", "error"): (
        "forecast_error_ratio",
        "zone",
        "Mean absolute error one step ahead over the last 24 h, as a share of demand.",
    ),
    ("authority", "in_control"): ("in_control", None, "1 while the heartbeat advances."),
    ("plan", "solve_s"): ("solve_duration_seconds", None, "Time taken by the last plan."),
    ("plan", "gap"): ("solve_gap_ratio", None, "Proved distance of the last plan from optimal."),
    ("plan", "cost"): ("planned_cost", None, "Cost of the last plan over its horizon."),
    ("plan", "violations"): ("planned_violations", None, "Limits that the last plan breaks."),
}


class Metrics:
    def __init__(self, control: bool) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._gauges = {key: self._gauge(*spec) for key, spec in _GAUGES.items()}
        self._gauge("control_mode", None, "1 in control mode, 0 in advisory mode.").set(control)
        self._last_good = self._gauge(
            "last_good_cycle_timestamp_seconds", None, "When a cycle last ran without fault."
        )
        self._planner = self._gauge("planner_used", "planner", "1 for the last plan's planner.")
        self._connected = self._gauge("connected", "peer", "1 while the peer answers.")
        self._cycles = self._counter("cycles", "Control cycles.")
        self._writes = self._counter("setpoint_writes", "Setpoints written and read back.")

    def _gauge(self, name: str, label: str | None, text: str) -> Gauge:
        return Gauge(name, text, [label] if label else [], "mpcd", registry=self.registry)

    def _counter(self, name: str, text: str) -> Counter:
        counter = Counter(name, text, ["result"], "mpcd", registry=self.registry)
        for result in ("ok", "failed"):
            counter.labels(result)
        return counter

    def watch(self, peer: str, connected: Callable[[], bool | None]) -> None:
        self._connected.labels(peer).set_function(lambda: bool(connected()))

    def observe(self, records: Iterable[Record]) -> None:
        for record in records:
            for field, value in record.fields.items():
                if gauge := self._gauges.get((record.kind, field)):
                    series = gauge.labels(record.name) if record.name else gauge
                    series.set(math.nan if value is None else value)
            result = "ok" if record.fields.get("ok") else "failed"
            if record.kind == "plan":
                self._planner.clear()
                self._planner.labels(record.fields["planner"]).set(1)
            elif record.kind == "write":
                self._writes.labels(result).inc()
            elif record.kind == "cycle":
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
