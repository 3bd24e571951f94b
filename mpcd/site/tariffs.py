"""The tariff sections."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from mpcd.site.fields import (
    Count,
    KeyProblem,
    Name,
    NonNegative,
    Number,
    Positive,
    Seconds,
    Section,
    requiring,
)
from mpcd.site.series import CarbonSection, SpotSection
from mpcd.site.when import KindOfDay, When
from mpcd_adapters.sheets.sheet import Sheet
from mpcd_adapters.units import Kind, quantity
from mpcd_models.billing.carbon import BILL_LINE
from mpcd_models.billing.tariff import EnergyRate, FixedRate, PeakRate, Period, Tariff
from mpcd_models.errors import InputError
from mpcd_models.windows import HOLIDAY, BillingPeriod, Window


class PeriodRow(When):
    price: Number


_Per = Literal["day", "week", "month", "year"]
_ON_THE_CLOCK = requiring(
    lambda s: s % 60 == 3600 % s == 0, 'must be whole minutes that divide an hour, like "15 min"'
)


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
        tuple[float, Kind],
        BeforeValidator(lambda text: quantity(text, Kind.POWER, Kind.ENERGY)),
        requiring(
            lambda above: above[0] > 0, "must be more than 0; a price on all energy is an adder"
        ),
    ]
    extra: Positive
    per: _Per = "month"


class PeakRow(_RateRow):
    price: Positive
    unit: Literal["kW", "kVA"] = "kW"
    interval: Annotated[Seconds, _ON_THE_CLOCK] = 900
    per: _Per = "month"
    above: NonNegative = 0.0


class FixedRow(Section):
    name: Name
    amount: Number
    per: _Per = "month"


def _read_already(file: object) -> Sheet:
    if not isinstance(file, Sheet):
        raise InputError('must be the name of a tariff sheet, like "tariff.csv"')
    return file


def _export_price(given: object) -> float | None:
    try:
        return None if given == "spot" else TypeAdapter[float](Number).validate_python(given)
    except ValidationError:
        raise InputError('must be a price per kWh, or "spot"') from None


class TariffSection(Section):
    file: Annotated[Sheet, PlainValidator(_read_already)] | None = None
    """`load_site` puts the sheet in the place of its name."""
    price: Number | None = None
    periods: list[PeriodRow] = []
    holidays_as: KindOfDay | None = None
    billing_day: Annotated[Count, Field(ge=1, le=28)] = 1
    adders: list[AdderRow] = []
    blocks: list[BlockRow] = []
    peaks: list[PeakRow] = []
    fixed: list[FixedRow] = []
    spot: SpotSection | None = None
    """Replaces `price`, which stands in until one is known. Periods or a sheet add to it."""
    carbon: CarbonSection | None = None
    export_price: Annotated[float | None, PlainValidator(_export_price)] = 0.0
    """None stands for the spot price."""

    @property
    def sheet_export(self) -> Tariff | None:
        """The sheet's prices for export, unless `export_price` takes their place."""
        if not self.file or not self.file.export or "export_price" in self.model_fields_set:
            return None
        return replace(self.file.export, holidays_as=self.holidays_as)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not self.file and self.price is None:
            raise KeyProblem("price", "missing; add it, or name a tariff sheet in file")
        if self.spot and self.price is None:
            raise KeyProblem("price", "missing; it stands in while there is no spot price")
        if self.export_price is None and not self.spot:
            raise KeyProblem("export_price", "the tariff has no spot; give a price per kWh")
        typed = {"periods"} if self.spot else {"price", "periods"}
        for key in sorted(typed & self.model_fields_set) if self.file else ():
            raise KeyProblem(key, "the sheet sets the prices; remove it, or make it an adder")
        if self.file and self.build().holidays_as == HOLIDAY:
            raise KeyProblem(
                "holidays_as", 'a sheet has no prices for "Hol"; name a weekday, like "Sun"'
            )
        return self

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        base = self._base()
        names = {"energy", *([BILL_LINE] if self.carbon else [])}
        for rates in (base.energy_rates, base.peak_rates, base.fixed_rates):
            names |= {rate.name for rate in rates}
        for key in ("adders", "blocks", "peaks", "fixed"):
            for i, row in enumerate(getattr(self, key)):
                if row.name in names:
                    raise KeyProblem(
                        (key, i, "name"), "another line of the bill has it; rename one"
                    )
                names.add(row.name)
        return self

    def _base(self) -> Tariff:
        """The sheet, or the price and its periods, without adders, blocks, peaks and fixed sums."""
        if self.file:
            return self.file.tariff.billed_from(self.billing_day)
        return Tariff(self.price or 0.0, tuple(Period(p.price, p.window) for p in self.periods))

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
        fixed = (FixedRate(row.name, row.amount, period(row.per)) for row in self.fixed)
        base = self._base()
        return replace(
            base,
            holidays_as=HOLIDAY if named and self.holidays_as is None else self.holidays_as,
            energy_rates=(*base.energy_rates, *adders, *map(block, self.blocks)),
            peak_rates=(*base.peak_rates, *peaks),
            fixed_rates=(*base.fixed_rates, *fixed),
        )
