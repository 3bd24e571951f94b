"""What all parts of a controller share."""

from dataclasses import dataclass

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.readings import PlantLink
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record, Recorder


@dataclass(frozen=True)
class Context:
    site: Site
    plant: PlantLink
    clock: Clock
    journal: Journal
    """Each part reads its state from before a restart here, when it is made."""
    record: Recorder
    """Writes to the journal, and tells the metrics and the status page."""
    alarms: Alarms

    def note(self, kind: str, name: str = "", **fields: object) -> None:
        """Record one event, at the present time."""
        self.record([Record(self.clock.now(), kind, name, fields)])
