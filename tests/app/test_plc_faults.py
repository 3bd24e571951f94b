"""`mpcd run` when the PLC restarts, or its tags are wired wrongly. Times are minutes."""

from datetime import timedelta

import pytest

from audited_plant import FIELD
from drills import EVENING, DirectDrill, Drill

NIGHT = EVENING + timedelta(hours=5)
FAST = 'mode = "control"', 'mode = "control"\nmethod = "dp"'
NO_START_LIMIT = "max_starts = 8\n", ""
NO_LEAST_TIMES = 'min_run = "10 min"\nmin_rest = "10 min"\n', ""
REMOTE = "[opcua]\n", '[opcua]\nremote = "ns=2;s=Remote"\n'
THIRD_PUMP = [
    ('["P1", "P2"], flow = "250 m3/h"', '["P3"], flow = "160 m3/h"'),
    ("[opcua.pumps]", '[opcua.pumps]\nP3 = { status = "ns=2;s=P3.On", command = "ns=2;s=P3.Run" }'),
]
PULSES = [
    (
        f'command = "nsu=urn:test:plc;s={p}.Run"',
        f'start = "ns=2;s={p}.Go", stop = "ns=2;s={p}.Halt"',
    )
    for p in ("P1", "P2")
] + [("[opcua]\n", '[opcua]\npulse = "0.1 s"\n')]


@pytest.mark.parametrize(
    ("edits", "retains_heartbeat"),
    [((), False), ((), True), ((REMOTE,), False), (PULSES, False)],
    ids=["plain", "retained heartbeat", "remote tag", "pulses"],
)
def test_after_a_restart_of_the_plc_no_pump_is_stopped_or_benched(
    tmp_path, edits, retains_heartbeat
):
    drill, before = Drill(tmp_path, 1, *edits, start=NIGHT, flaws=FIELD), []

    def restart():
        before.extend(pump for pump, on in drill.plant.true_settings().items() if on)
        drill.plant.restart_plc(retains_heartbeat)

    drill.run({31: restart})
    drill.assert_plant_was_kept()
    assert before and drill.raised() == {} and drill.spells()[-1] <= (36, True)
    stopped = {
        pump for second, pump, on in drill.plant.switches if not on and 31 < second / 60 < 42
    }
    assert stopped.isdisjoint(before)


@pytest.mark.parametrize("edits", [(), (REMOTE, *THIRD_PUMP)], ids=["two pumps", "three pumps"])
def test_swapped_status_tags_end_in_a_hand_back_that_lasts(tmp_path, edits):
    edits = FAST, NO_START_LIMIT, NO_LEAST_TIMES, *edits
    drill = DirectDrill(tmp_path, 7, *edits, flaws=FIELD)
    drill.plant.status_of = {"P1": "P2", "P2": "P1"}
    off, on = (lambda: drill.plant.set_enabled(False)), (lambda: drill.plant.set_enabled(True))
    drill.run({401: off, 405: on})
    drill.assert_plant_was_kept()
    *_, (lost, _), (back, _) = (spell for spell in drill.spells() if spell[0] <= 406)
    assert lost < 400 and back == 406 and "3 times in a day" in drill.raised()["suspended"]
    assert sum(on for second, _, on in drill.plant.switches if second < 400 * 60) <= 10
