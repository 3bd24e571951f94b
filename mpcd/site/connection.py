"""The keys of [opcua] that say where the server is and how to log in."""

import re
from typing import Annotated

from pydantic import AfterValidator

from mpcd.site.fields import Section
from mpcd_models.errors import InputError


def check_endpoint(text: str) -> str:
    match = re.fullmatch(r"opc\.tcp://(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})(/\S*)?", text)
    if not match or not 0 < int(match[1]) < 65536:
        raise InputError('write it like "opc.tcp://scada.example:4840", with no login in it')
    return text


class ConnectionSection(Section):
    endpoint: Annotated[str, AfterValidator(check_endpoint)]
