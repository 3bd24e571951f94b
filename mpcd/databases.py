"""The InfluxDB client that a site file describes."""

from mpcd.site.site import Site
from mpcd_adapters.influx import Influx, InfluxV1, InfluxV2
from mpcd_models.errors import InputError


def open_influx(site: Site) -> Influx | None:
    if not (section := site.file.influxdb):
        return None
    place = section.token or section.password
    try:
        secret = place.reveal(site.path.parent) if place else ""
    except InputError as error:
        key = "token" if section.token else "password"
        raise InputError(f"{site.path}: influxdb.{key}: {error}") from None
    if section.bucket:
        return InfluxV2(section.url, section.bucket, section.org, secret)
    return InfluxV1(section.url, section.database or "", section.username, secret)
