"""What an operator should check, for each kind of trouble. docs/runbook.md says more."""

from mpcd.control.supervisor import plc_timeout_s
from mpcd.site.site import Site

CHECKS = {
    "scada": "Check that the OPC UA server is running, and the network to it.",
    "out_of_band": "Check the level on site, and that the tank's pumps are in auto and healthy.",
    "running_empty": "Look for a burst, and put back any pump that is out, tripped or in manual.",
    "overflowing": "Check for a pump that is in manual, held on, or does not stop.",
    "bad_reading": "Compare the instrument with the plant. Once a level is right, turn the enable"
    " tag off and on.",
    "not_following": "Check that it is in auto, and that no interlock holds it.",
    "no_flow": "Check the pump, its valves and its flow meter.",
    "burst": "Look for a burst. If the draw is known, make an override for extra demand.",
    "plc": "Check the PLC's remote switch, and its program for the heartbeat.",
    "site_file": "Run mpcd check on the site file, mend it, and reload.",
    "journal": "Check the free space on the daemon's disk.",
    "prices": "Check the source of the prices.",
}
CHECK_DAEMON = 'On the daemon\'s machine, run "systemctl status mpcd" and "journalctl -u mpcd".'


def without_mpcd(site: Site) -> str:
    """Who has the pumps when mpcd falls silent."""
    if site.control.mode != "control":
        return "The PLC has the pumps, as before."
    if site.file.setpoint_limits:
        return "The PLC runs the pumps by the start and stop levels that it was last given."
    seconds = plc_timeout_s(site.control.sample)
    wait = f"{seconds // 60} min" if seconds % 60 == 0 else f"{seconds} s"
    return f"The PLC takes the pumps back {wait} after mpcd's last heartbeat."
