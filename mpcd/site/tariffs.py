"""The tariff sections."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mpcd.site.fields import KeyProblem, Name, Number, Seconds, Section
from mpcd.site.when import KindOfDay, When
from mpcd_adapters.units import Kind, quantity
from mpcd_models.tariff import EnergyRate, FixedRate, PeakRate, Period, Tariff
from mpcd_models.windows import HOLIDAY, BillingPeriod, Window


class PeriodRow(When):
    price: Number


_Per = Literal["day", "week", "month", "year"]


class _RateRow(When):
    name: Name
    also: list[When] = []
    """Further windows of the same charge."""

    @property
    def windows(self) -> tuple[Window, ...]:
        return tuple(when.window for when in (self, *self.also))


class AdderRow(_RateRow):
    price: Number
    loss_factor: Annotated[Number, Field(ge=1, le=2)] = 1.0


class BlockRow(_RateRow):
    above: Annotated[
        tuple[float, Kind], BeforeValidator(lambda text: quantity(text, Kind.POWER, Kind.ENERGY))
    ]
    extra: Annotated[Number, Field(gt=0)]
    per: _Per = "month"

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if self.above[0] <= 0:
            raise KeyProblem(("above",), "must be more than 0; a price on all energy is an adder")
        return self


class PeakRow(_RateRow):
    price: Annotated[Number, Field(gt=0)]
    unit: Literal["kW", "kVA"] = "kW"
    interval: Seconds = 900
    per: _Per = "month"
    above: Annotated[Number, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _on_the_clock(self) -> Self:
        if self.interval % 60 or 3600 % self.interval:
            raise KeyProblem(
                ("interval",), 'must be whole minutes that divide an hour, like "15 min"'
            )
        return self


class FixedRow(Section):
    name: Name
    amount: Number
    per: _Per = "month"


class TariffSection(Section):
    price: Number
    periods: list[PeriodRow] = []
    holidays_as: KindOfDay | None = None
    billing_day: Annotated[int, Field(strict=True, ge=1, le=28)] = 1
    adders: list[AdderRow] = []
    blocks: list[BlockRow] = []
    peaks: list[PeakRow] = []
    fixed: list[FixedRow] = []

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = {"energy"}
        for key in ("adders", "blocks", "peaks", "fixed"):
            for i, row in enumerate(getattr(self, key)):
                if row.name in names:
                    raise KeyProblem(
                        (key, i, "name"), "another line of the bill has it; rename one"
                    )
                names.add(row.name)
        return self

    def build(self) -> Tariff:
        rates = [*self.adders, *self.blocks, *self.peaks]
        named = any(
            w.names_holidays for w in (*self.periods, *rates, *(w for r in rates for w in r.also))
        )

        def period(per: _Per) -> BillingPeriod:
            return BillingPeriod(per, self.billing_day)

        def block(row: BlockRow) -> EnergyRate:
            kw, kwh = (row.above[0] * (row.above[1] is kind) for kind in (Kind.POWER, Kind.ENERGY))
            return EnergyRate(row.name, row.extra, row.windows, kw, kwh, period(row.per))

        adders = (EnergyRate(a.name, a.price * a.loss_factor, a.windows) for a in self.adders)
        peaks = (
            PeakRate(
                p.name, p.price, p.windows, int(p.interval), period(p.per), p.unit == "kVA", p.above
            )
            for p in self.peaks
        )
        return Tariff(
            self.price,
            tuple(Period(row.price, row.window) for row in self.periods),
            HOLIDAY if named and self.holidays_as is None else self.holidays_as,
            (*adders, *map(block, self.blocks)),
            tuple(peaks),
            tuple(FixedRate(row.name, row.amount, period(row.per)) for row in self.fixed),
        )
