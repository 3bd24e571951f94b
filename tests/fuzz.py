"""Damage sample files at random, and see that each is read or refused in one line.

    python tests/fuzz.py FILE ... [--cases 300] [--seed 0]

Each case runs in a process of its own with a cap on memory and time. Faults are kept in --keep.
"""

import argparse
import os
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd.site.load import load_site
from mpcd_adapters.sheets.reader import read_sheet
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.power import read_load
from mpcd_models.errors import InputError

LIMIT_S, LIMIT_BYTES = 20, 4 * 2**30
PIECES = [b"", b"0", b"-1", b"25", b"999999999999", b"1e999", b"nan", b"24:00", b'"', b"\n", b"\0"]
PIECES += [b",", b";", b"\t", b" - ", b"<", b"[", b"\xff\xfe", b"x" * 3000, b"UTC+99", b"\xd9\xa3"]


def damaged(data: bytes, draw: random.Random) -> bytes:
    for _ in range(draw.randint(1, 4)):
        parts = re.split(rb"(\n)" if draw.random() < 0.3 else rb"([^\w.])", data)
        # Headings decide how all the rest is read.
        i, j = (int(len(parts) * draw.random() ** draw.choice([1, 4])) for _ in range(2))
        parts[i] = draw.choice([draw.choice(PIECES), parts[j], parts[i] * 2, parts[i][:-1]])
        data = b"".join(parts[: i + 1] if draw.random() < 0.05 else parts)
    return data


def read(path: Path) -> None:
    if path.suffix in (".inp", ".toml"):
        load_site(path).try_model()
    elif path.suffix == ".json":
        read_sheet(path)
    else:
        read_load(path, ZoneInfo("Europe/Rome"), Hints(), None)


def fault(path: Path) -> str | None:
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            resource.setrlimit(resource.RLIMIT_AS, (LIMIT_BYTES, LIMIT_BYTES))
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(LIMIT_S)
            read(path)
        except InputError:
            pass
        except BaseException:
            os.write(writing, traceback.format_exc(limit=-2)[-2000:].encode(errors="replace"))
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        text = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return signal.Signals(-status).name if status else text or None


def faults(sample: Path, cases: int, seed: int) -> Iterator[tuple[bytes, str]]:
    draw, data = random.Random(f"{seed}{sample.name}"), sample.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, sample.name)
        for _ in range(cases):
            path.write_bytes(case := damaged(data, draw))
            if found := fault(path):
                yield case, found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--cases", type=int, default=300, help="for each file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path(tempfile.gettempdir()))
    options, count = parser.parse_args(), 0
    import mpcd_models.hydraulics.run  # noqa: F401  (once, and not in each child)

    for sample in options.files:
        for case, found in faults(sample, options.cases, options.seed):
            count += 1
            (kept := options.keep / f"fault-{count}{sample.suffix}").write_bytes(case)
            print(f"{kept}, from {sample}:\n{found}", flush=True)
    print(f"{count} faults in {options.cases * len(options.files)} cases")
    return int(count > 0)


if __name__ == "__main__":
    sys.exit(main())
