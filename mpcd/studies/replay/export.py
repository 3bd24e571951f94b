"""A replay's records in InfluxDB, apart from live ones."""

from dataclasses import replace

from mpcd.service.influx import open_influx
from mpcd.site.site import Site
from mpcd_adapters.influx import BATCH, Influx, InfluxError, to_lines
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError


def open_other_database(site: Site, name: str) -> Influx:
    """On the site's server and with its login, but never the live database."""
    if not (section := site.file.influxdb):
        raise InputError(f"--influxdb: needs the server in the [influxdb] section of {site.path}")
    if name in (section.bucket, section.database, ""):
        raise InputError("--influxdb: name another database or bucket than the daemon's")
    other = section.model_copy(update={"bucket" if section.bucket else "database": name})
    influx = open_influx(site.with_sections(influxdb=other))
    assert influx
    try:
        influx.check()
    except InfluxError as error:
        raise InputError(f"--influxdb: {influx.url}: {error}; create it first") from None
    return influx


def send_journal(journal: Journal, influx: Influx, site: Site) -> None:
    while (batch := journal.unsent("replay", BATCH))[0]:
        records = (_first_step(record) for record in batch[0])
        try:
            influx.write([line for r in records for line in to_lines(r, f"{site.name} (replay)")])
        except InfluxError as error:
            raise InputError(f"--influxdb: {influx.url}: {error}") from None
        journal.confirm("replay", batch[1])


def _first_step(record: Record) -> Record:
    """The rest of a plan would only be overwritten by the next."""
    if record.kind in ("spot", "carbon"):
        return record
    fields = {k: v[:1] if isinstance(v, list) else v for k, v in record.fields.items()}
    return replace(record, fields=fields)
