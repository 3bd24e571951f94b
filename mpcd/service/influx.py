"""The InfluxDB client that a site file describes."""

from mpcd.site.errors import errors_at
from mpcd.site.site import Site
from mpcd_adapters.influx import Influx, InfluxV1, InfluxV2


def open_influx(site: Site) -> Influx | None:
    if not (section := site.file.influxdb):
        return None
    place = section.token or section.password
    with errors_at(site.path, "influxdb.token" if section.token else "influxdb.password"):
        secret = place.reveal(site.path.parent) if place else ""
    if section.bucket:
        return InfluxV2(section.url, section.bucket, section.org, secret)
    return InfluxV1(section.url, section.database or "", section.username, secret)
