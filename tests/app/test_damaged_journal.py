"""A journal whose file has been damaged, as by a failing disk."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from drills import EVENING, Drill
from in_process import mpcd
from mpcd_adapters.journal import Journal, Record, damage_in
from mpcd_models.errors import InputError
from sites import MONDAY, write_site

PAGE, COUNT = 4096, 6000
END = MONDAY + timedelta(days=9)
RECORDS = [
    Record(MONDAY + timedelta(minutes=m), "tank", "tower", {"volume_m3": float(m)})
    for m in range(COUNT)
]


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def scramble_pages(path, shares=(0.3, 0.5, 0.52)):
    random, pages = np.random.default_rng(0), path.stat().st_size // PAGE
    for share in shares:
        overwrite(path, int(share * pages) * PAGE, random.bytes(2 * PAGE))


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])


def garble_a_record(path):
    overwrite(path, path.read_bytes().index(b'{"volume_m3":3000.0}'), b"\xff\xfe{{")


def lose_the_header(path):
    overwrite(path, 0, bytes(PAGE))


def written(folder):
    with closing(Journal(path := folder / "site.sqlite")) as journal:
        journal.add(RECORDS)
        journal.confirm("influxdb", COUNT)
    return path


@pytest.mark.parametrize(
    ("harm", "least_kept"),
    [(scramble_pages, 0.85), (cut_short, 0.7), (garble_a_record, 0.999), (lose_the_header, 0)],
)
def test_check_finds_it_and_what_can_be_read_is_kept(tmp_path, harm, least_kept):
    harm(path := written(tmp_path))
    before = path.read_bytes()
    done = mpcd("check", write_site(tmp_path))
    assert (done.returncode, "FAILED journal" in done.stdout) == (1, True)
    assert "will set it aside" in done.stdout

    with closing(Journal(path, mend=True)) as journal:
        kept = journal.read(["tank"], MONDAY, END)
        (aside,) = journal.damaged_files
        journal.add(new := [Record(END, "tank", "tower", {"volume_m3": 1.0})])
        assert journal.unsent("influxdb", 10)[0] == new
    assert aside.read_bytes() == before
    assert least_kept * COUNT <= len(kept) < COUNT
    assert all(record == RECORDS[int(record.fields["volume_m3"])] for record in kept)
    assert damage_in(path) is None


def test_only_the_daemon_sets_it_aside(tmp_path):
    scramble_pages(path := written(tmp_path))
    with closing(Journal(path)) as journal, pytest.raises(InputError, match="is damaged"):
        journal.read(["tank"], MONDAY, END)
    assert [file.name for file in tmp_path.iterdir() if "damaged" in file.name] == []


def test_another_programs_file_is_left_alone(tmp_path):
    (path := tmp_path / "notes.txt").write_text("not a journal\n" * 999)
    with pytest.raises(InputError, match="unusable as a journal"):
        Journal(path, mend=True)
    assert list(tmp_path.iterdir()) == [path]


def test_the_daemon_raises_an_alarm_and_carries_on(tmp_path):
    drill = Drill(tmp_path, 2)
    with closing(Journal(drill.site.journal_path)) as journal:
        journal.add(r for r in RECORDS if r.time < EVENING - timedelta(hours=2))
    scramble_pages(drill.site.journal_path, [0.7])
    drill.run()
    drill.assert_plant_was_kept()
    assert (list(drill.raised()), drill.spells()) == (["journal"], [(0, True)])
    assert drill.of("forecast")[0].fields["basis"] == "weeks"
