"""The records of one group of pumps, whether its meters are on each pump or on the whole."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mpcd.studies.history.telemetry import Telemetry
from mpcd_models.fitting import SteadyPeriod, steady_periods
from mpcd_models.profile import Floats


@dataclass(frozen=True)
class Meters:
    """Each series is NaN where it is not known."""

    records: Telemetry
    station: str | None
    """None where no meter covers just these pumps."""
    pumps: tuple[str, ...]
    elevations_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Of each pump's suction and delivery gauge."""

    @property
    def without_status(self) -> list[str]:
        return [pump for pump in self.pumps if pump not in self.records.settings]

    @cached_property
    def speeds(self) -> Floats:
        return self.by_pump(self.records.settings)

    @cached_property
    def combinations(self) -> list[SteadyPeriod]:
        times = self.records.settings.index
        return steady_periods(
            self.pumps, np.asarray((times - times[0]).total_seconds()), self.speeds
        )

    def by_pump(self, frame: pd.DataFrame) -> Floats:
        return frame.reindex(columns=list(self.pumps)).to_numpy(float)

    def total(self, frame: pd.DataFrame) -> Floats:
        """The station's own meter, or else the sum over the pumps that run."""
        if self.station in frame:
            return frame[self.station].to_numpy(float)
        return np.asarray(np.where(self.speeds > 0, self.by_pump(frame), 0).sum(axis=1))

    @cached_property
    def lifts_m(self) -> Floats:
        """[row, pump]. A pump without a gauge of its own has the station's, or its neighbours'."""
        heads_m = []
        for side, frame in enumerate((self.records.suction_m, self.records.delivery_m)):
            heights_m = [self.elevations_m.get(pump, (0, 0))[side] for pump in self.pumps]
            own = self.by_pump(frame) + heights_m
            shared = (
                frame[self.station] if self.station in frame else pd.DataFrame(own).mean(axis=1)
            )
            heads_m.append(np.where(np.isnan(own), shared.to_numpy(float)[:, None], own))
        return np.asarray(heads_m[1] - heads_m[0])

    @cached_property
    def flow_times_lift(self) -> Floats:
        on = self.speeds > 0
        each = np.where(on, self.by_pump(self.records.flow_m3h) * self.lifts_m, 0).sum(axis=1)
        lift_m = np.where(on, self.lifts_m, 0).sum(axis=1) / np.maximum(on.sum(axis=1), 1)
        whole = self.total(self.records.flow_m3h) * lift_m
        return np.asarray(np.where(np.isnan(each), whole, each))
