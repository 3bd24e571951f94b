"""`mpcd init`: a site file to start from."""

from pathlib import Path

from mpcd_adapters.files import check_writable, write_text
from mpcd_models.errors import InputError

EXAMPLE = Path(__file__).parent.parent / "example.toml"


def init(out: Path) -> None:
    check_writable(out)
    if out.exists():
        raise InputError(f"{out}: exists already; choose another name with --out")
    write_text(out, EXAMPLE.read_text(encoding="utf-8"))
    print(f"Wrote {out}. Put in your own figures, then try `mpcd plan {out}`.")
