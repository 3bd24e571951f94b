"""Between OPC UA's variants and status codes, and the values that mpcd reads and writes."""

import math

from asyncua import ua

from mpcd_adapters.opcua.nodes import INTEGER_TYPES, fits, variant
from mpcd_adapters.tag_values import Analog, Bad, Bits, Forced, Setpoint, Value, shown

_FLAGS = 0xFFFF
"""The low 16 bits of a status code say such things as that a value is at its limit."""
_EXACT = 2**53


def status_name(status: ua.StatusCode) -> str:
    return ua.StatusCode(ua.UInt32(status.value & ~_FLAGS)).name


def value_of(data: ua.DataValue) -> Value | Bad:
    status = data.StatusCode or ua.StatusCode()
    if not status.is_good():
        return Bad(status_name(status))
    value = data.Value.Value if data.Value else None
    value = value.Text if isinstance(value, ua.LocalizedText) else value
    if isinstance(value, str):
        return value
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Bad(f"holds {value!r:.40}, not a number")
    if isinstance(value, int) and abs(value) > _EXACT:
        return Bad(f"holds {value}, which is too large")
    return Forced(value) if status_name(status) == "GoodLocalOverride" else float(value)


def encoded(
    setpoint: Setpoint, data_type: ua.VariantType, present: Value = 0.0
) -> ua.Variant | Bad:
    """`present` is the word in which bits are to be set."""
    whole = data_type in INTEGER_TYPES
    if isinstance(setpoint, Bits):
        if not whole or setpoint.mask >> _width(data_type) or isinstance(present, str):
            return Bad(f"its type, {data_type.name}, has no bit {setpoint.mask.bit_length() - 1}")
        word = (int(present) & ~setpoint.mask | setpoint.ones) % 2 ** _width(data_type)
        # The top bit of a signed word is its sign.
        value: Value = word if fits(variant(word, data_type)) else word - 2 ** _width(data_type)
    elif isinstance(setpoint, Analog):
        value = setpoint.whole() if whole else setpoint.value
    else:
        value = setpoint
    if isinstance(value, str) == (data_type == ua.VariantType.String):
        boolean = data_type == ua.VariantType.Boolean
        if fits(sent := variant(value, data_type)) and (not boolean or value in (0, 1)):
            return sent
    return Bad(f"{shown(value)} does not fit its type, {data_type.name}")


def _width(data_type: ua.VariantType) -> int:
    return 8 if "Byte" in data_type.name else int(data_type.name[-2:])


def reads_back(setpoint: Setpoint, sent: ua.Variant, seen: Value) -> bool:
    if isinstance(seen, str) or isinstance(setpoint, str):
        return str(seen).strip().casefold() == str(setpoint).casefold()
    if isinstance(setpoint, Bits):
        return int(seen) & setpoint.mask == setpoint.ones
    tolerance = setpoint.tolerance if isinstance(setpoint, Analog) else 0.0
    return math.isclose(seen, sent.Value, rel_tol=1e-5, abs_tol=tolerance)
