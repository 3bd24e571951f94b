"""The section for chlorine, and what is assumed where neither it nor the model says."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from mpcd.site.fields import Duration, KeyProblem, Number, Seconds, Section, lasting, refer
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.network import Network
from mpcd_models.quality.chlorine import Chlorination

USUAL_DOSE_MG_L, USUAL_DECAY_PER_DAY = 0.5, 0.5


def _mg_l(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := re.fullmatch(r"\s*(-?\d*\.?\d+)\s*(mg/l|ppm)?\s*", value, re.IGNORECASE)):
        raise InputError(f'cannot read "{value}"; write it like "0.3 mg/l"')
    return float(match[1])


Concentration = Annotated[float, Field(strict=True, ge=0, le=100), BeforeValidator(_mg_l)]
Decay = Annotated[Number, Field(ge=-100, le=100), AfterValidator(abs)]
"""EPANET writes a decay as a negative rate, and most people as a positive one."""


class QualitySection(Section):
    min_chlorine: Concentration | None = None
    search: StrictBool = True
    source_dose: Concentration | None = None
    pump_dose: Concentration | None = None
    dose_at: dict[str, Concentration] = {}
    initial: Concentration | None = None
    initial_at: dict[str, Concentration] = {}
    bulk_decay_per_day: Decay | None = None
    wall_decay_m_per_day: Decay | None = None
    step: Annotated[Seconds, lasting("10 s", "1 h")] | None = None
    start_up: Annotated[Duration, lasting("0 d", "60 d")] = Chlorination.start_up_s

    def check(self, model: Network | None) -> None:
        if not model:
            raise KeyProblem("quality", "needs an EPANET model; name one in [network]")
        for key in ("dose_at", "initial_at"):
            for name in getattr(self, key):
                refer(("quality", key, name), name, "node of the model", model.nodes)

    def _lacks_dose(self, model: Network) -> bool:
        given = self.dose_at or self.source_dose is not None or self.pump_dose is not None
        return not (given or model.chlorine_mg_l)

    def _lacks_decay(self, model: Network) -> bool:
        return self.bulk_decay_per_day is None and not (model.decays or model.chlorine_mg_l)

    def build(self, model: Network) -> Chlorination:
        usual = self._lacks_dose(model)
        return Chlorination(
            USUAL_DOSE_MG_L if usual else self.source_dose,
            USUAL_DOSE_MG_L if usual else self.pump_dose,
            self.dose_at,
            self.initial,
            self.initial_at,
            USUAL_DECAY_PER_DAY if self._lacks_decay(model) else self.bulk_decay_per_day,
            self.wall_decay_m_per_day,
            round(self.step) if self.step else None,
            round(self.start_up),
            self.min_chlorine,
        )

    def words(self, model: Network) -> str:
        """Where the chlorine comes from and how it decays."""
        used = self.build(model)
        places = {"sources": used.source_dose_mg_l, "pump inlets": used.pump_dose_mg_l}
        doses = [f"{x:g} mg/l at {at}" for at, x in places.items() if x is not None]
        doses += [f"{x:g} mg/l at {node}" for node, x in used.doses_mg_l.items()]
        doses += ["the model's values"] if model.chlorine_mg_l else []
        bulk, wall = used.bulk_decay_per_day, used.wall_decay_m_per_day
        decays = ["as in the model" if bulk is None else f"at {bulk:g} a day in the water"]
        decays += [f"at {wall:g} m a day at pipe walls"] if wall else []
        lacks = {"dose": self._lacks_dose(model), "decay": self._lacks_decay(model)}
        words = f"Chlorine is dosed to {', '.join(doses)}, and decays {' and '.join(decays)}."
        if assumed := [what for what, lacking in lacks.items() if lacking]:
            words += f" The {' and '.join(assumed)} {'are' if assumed[1:] else 'is'} assumed;"
            words += " give your own with --dose and --bulk-decay, or in [quality]."
        return words
