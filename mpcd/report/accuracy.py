"""How well the model reproduces the records, and so how far a saving can be believed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpcd.site.site import Site
from mpcd_models.evaluate import Outcome
from mpcd_models.profile import Floats

DOUBTFUL_SHARE, DOUBTFUL_FLOW = 0.1, 0.05
"""A saving is rough above these errors: of a level over its band, and of a station's flow."""
UNFIT_SHARE, UNFIT_FLOW = 0.5, 0.1
"""Above these errors, no saving is stated."""


@dataclass(frozen=True)
class ModelAccuracy:
    site: Site
    recorded: Outcome
    modelled_m3: Floats
    """[edge of the recorded trajectory, tank]; NaN at the end of a gap in the records."""
    flow_ratios: dict[str, float]
    """By metered station: the model's volume over the meter's."""
    metered_kwh: float | None

    @cached_property
    def tanks(self) -> dict[str, dict[str, float]]:
        """By tank: the model's mean and worst error, in m3, in m and as a share of the band."""
        run, errors = self.recorded.trajectory, dict[str, dict[str, float]]()
        known = ~np.isnan(self.modelled_m3[1:, 0])
        for k, tank in enumerate(self.site.plant.tanks):
            both_m3 = np.array([self.modelled_m3[1:, k], run.volume_m3[1:, k]])[:, known]
            series = {"m3": both_m3, "share": both_m3 / tank.band_m3}
            series |= {"m": tank.curve.level_m(both_m3)} if tank.curve else {}
            errors[tank.name] = own = {}
            for unit, (ours, theirs) in series.items():
                off = np.abs(ours - theirs)
                own[f"mean_{unit}"] = round(float(np.average(off, weights=run.hours[known])), 4)
                own[f"worst_{unit}"] = round(float(off.max()), 4)
        return errors

    @cached_property
    def misfit(self) -> str | None:
        """Why the model is too far off to state a saving, naming the station most at fault."""
        plant, run = self.site.plant, self.recorded.trajectory
        pumped_m3 = run.hours @ run.flow_m3h
        ratios = np.array([self.flow_ratios.get(s.name, 1.0) for s in plant.stations])
        off_m3 = np.abs(pumped_m3 - pumped_m3 / ratios.clip(1e-3))
        # A standby pump's error is too small a part of the whole to matter.
        unfit = (np.abs(ratios - 1) > UNFIT_FLOW) & (off_m3 > pumped_m3.sum() / 100)
        shares = np.array([error["mean_share"] for error in self.tanks.values()])
        if not unfit.any() and shares.max() <= UNFIT_SHARE:
            return None
        near = plant.into_zones @ plant.zone_of_tanks[shares.argmax()] != 0
        i = int((off_m3 * (unfit if unfit.any() else near)).argmax())
        name, tank = plant.stations[i].name, plant.tank_names[shares.argmax()]
        return (
            f"the model does not fit the records: it pumps {ratios[i] - 1:+.0%} against the meter"
            f" of {name}, and is off the level of {tank} by {shares.max():.0%} of its band"
        )

    @property
    def words(self) -> str:
        shares = {name: error["mean_share"] for name, error in self.tanks.items()}
        worst = max(shares, key=shares.__getitem__)
        text = (
            "Run for a day at a time with the recorded pump runs, the model is off the recorded"
            f" levels by {np.mean(list(shares.values())):.1%} of a tank's band on average"
        )
        text += f", and most for {worst}, by {shares[worst]:.1%}." if len(shares) > 1 else "."
        off = {name: ratio - 1 for name, ratio in self.flow_ratios.items()}
        if name := max(off, key=lambda name: abs(off[name]), default=None):
            text += f" Its flows are furthest from the meters for {name}, by {off[name]:+.1%}."
        ran = np.abs(self.recorded.trajectory.flow_m3h).sum(axis=0) > 0
        stations = zip(self.site.plant.stations, ran, strict=True)
        if blind := [s.name for s, has_run in stations if has_run and s.name not in off]:
            text += (
                f" No flow is recorded for {', '.join(blind)}: an error in the site's figures there"
                " passes for demand, and this test cannot show it."
            )
        if self.metered_kwh:
            share = self.recorded.kwh / self.metered_kwh - 1
            text += f" Its energy is {share:+.1%} off the meters."
        else:
            text += " Power is not recorded throughout, so the cost rests on the site's figures."
        if shares[worst] > DOUBTFUL_SHARE or max(map(abs, off.values()), default=0) > DOUBTFUL_FLOW:
            mend = "`mpcd fit` shows which pumps are unlike the site file"
            text += f" Treat the saving as rough; {mend}."
        return text

    def figures(self) -> dict[str, Any]:
        return {
            "tanks": self.tanks,
            "flow_ratio": {name: round(ratio, 4) for name, ratio in self.flow_ratios.items()},
            "metered_kwh": self.metered_kwh and round(self.metered_kwh, 1),
            "summary": self.words,
        }
