"""Made-up tariff sheets in both of eeco's layouts, and a made-up URDB rate."""

HEADINGS = (
    "utility,type,name,basic_charge_limit,assessed,month_start,month_end,"
    "hour_start,hour_end,weekday_start,weekday_end,charge,units\n"
)

NAMED = (
    HEADINGS
    + """electric,customer,,,,,,,,,,410.255,$/month
electric,demand,any-time,0,monthly,1,12,0,24,0,6,9.4,$/kW
electric,demand,afternoon,0,monthly,5,9,13,19,0,4,17.25,$/kW
electric,demand,shoulder,0,monthly,5,9,7.5,13,0,4,3.1,$/kW
electric,demand,shoulder,0,monthly,5,9,19,22.5,0,4,3.1,$/kW
electric,demand,evening,0,monthly,1,4,16,20,0,5,1.7,$/kW
electric,demand,evening,0,monthly,10,12,16,20,0,5,1.7,$/kW
electric,energy,,0,,1,12,0,7.5,0,4,0.071,$/kWh
electric,energy,,0,,1,12,7.5,24,0,4,0.1043,$/KWh
electric,energy,,0,,5,9,13,19,0,4,0.062,$/kWh
electric,energy,,0,,1,12,0,24,5,6,0.0688,$/kWh
"""
)

UNNAMED = """utility,type,assessed,period,basic_charge_limit (imperial),\
basic_charge_limit (metric),month_start,month_end,hour_start,hour_end,weekday_start,weekday_end,\
charge (imperial),charge (metric),units,Notes
electric,customer,,,,,,,,,,,250,250,$/month,"made up, for tests"
electric,demand,,,0,0,1,12,0,9,0,4,6.5,6.5,$/kW,
electric,demand,,,0,0,1,12,9,21,0,4,14.2,14.2,$/kW,
electric,demand,,,0,0,1,12,0,24,5,6,6.5,6.5,$/kW,
electric,energy,,,0,0,1,6,0,24,0,6,0.051,0.051,$/kWh,
electric,energy,,,0,0,7,12,0,15,0,6,0.047,0.047,$/kWh,
electric,energy,,,0,0,7,12,15,24,0,6,0.093,0.093,$/kWh,
gas,customer,,,,,,,,,,,30,30,$/month,
gas,energy,,,0,0,1,12,0,24,0,6,0.9,0.318,$/therm or $/m3,
"""

TIERED = (
    HEADINGS
    + """electric,demand,base,0,monthly,1,12,0,24,0,6,12,$/kW
electric,demand,base,300,monthly,1,12,0,24,0,6,8,$/kW
electric,demand,base,700,monthly,1,12,0,24,0,6,15,$/kW
electric,demand,as-used,0,daily,1,12,8,18,0,4,0.9,$/kW
electric,energy,,0,,1,12,0,12,0,6,0.06,$/kWh
electric,energy,,0,,1,12,12,24,0,6,0.11,$/kWh
electric,energy,,5000,,1,12,0,12,0,6,0.08,$/kWh
electric,energy,,5000,,1,12,12,24,0,6,0.13,$/kWh
electric,energy,,90000,,1,12,0,12,0,6,0.05,$/kWh
electric,energy,,90000,,1,12,12,24,0,6,0.10,$/kWh
"""
)

_AFTERNOONS = [[0] * 12 + [1] * 6 + [0] * 6] * 12
_ALL_DAY = [[0] * 24] * 12
URDB = {
    "name": "Made up",
    "energyratestructure": [
        [{"rate": 0.05, "adj": 0.01, "max": 1000, "unit": "kWh"}, {"rate": 0.04, "adj": 0.01}],
        [{"rate": 0.2, "max": 1000, "unit": "kWh"}, {"rate": 0.19, "sell": 0.03}],
    ],
    "energyweekdayschedule": _AFTERNOONS,
    "energyweekendschedule": _ALL_DAY,
    "fueladjustmentsmonthly": [0.002] + [0] * 11,
    "demandratestructure": [[{"rate": 0}], [{"rate": 9, "adj": 1}]],
    "demandweekdayschedule": _AFTERNOONS,
    "demandweekendschedule": _ALL_DAY,
    "demandrateunit": "kW",
    "flatdemandstructure": [[{"rate": 99}], [{"rate": 2, "max": 200}, {"rate": 3}]],
    "flatdemandmonths": [1] + [0] * 11,
    "flatdemandunit": "kVA",
    "demandwindow": 30,
    "fixedchargefirstmeter": 4,
    "fixedchargeeaaddl": 2,
    "fixedchargeunits": "$/day",
    "mincharge": 0,
    "minchargeunits": "$/month",
    "demandratchetpercentage": [0] * 12,
    "peakkwcapacitymin": 50,
}
