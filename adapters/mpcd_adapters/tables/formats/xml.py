"""XML from outside, without its namespaces."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from mpcd_models.errors import InputError


def parsed(text: str) -> Element:
    try:
        root: Element = fromstring(text.lstrip())
    except DefusedXmlException:
        raise InputError("is XML that declares entities, which are not read") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"is not valid XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def text_of(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def whole_number(element: Element, path: str, default: int | None = None) -> int:
    text = text_of(element, path)
    if not text and default is not None:
        return default
    if not (text.isascii() and text.removeprefix("-").isdecimal() and len(text) < 16):
        raise InputError(f'<{element.tag}> has "{text[:40]}" for {path}; it needs a whole number')
    return int(text)
