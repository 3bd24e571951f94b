"""Where a password, token or private key is kept."""

import os
from pathlib import Path
from typing import Any

from pydantic import model_validator

from mpcd.site.fields import Section
from mpcd_adapters.files import read_text
from mpcd_models.errors import InputError


class Secret(Section):
    """Where a secret is kept. The site file never holds one."""

    env: str | None = None
    file: Path | None = None
    credential: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_place(cls, data: Any) -> Any:
        if not isinstance(data, dict) or len(data) != 1 or not all(data.values()):
            raise InputError(
                'keep secrets out of this file: use { env = "NAME" }, { file = "…" } '
                'or { credential = "name" }'
            )
        if "/" in str(data.get("credential", "")):
            raise InputError('a credential has a name, not a path; use { file = "…" } for a path')
        return data

    def reveal(self, folder: Path) -> str:
        if self.env:
            if not (value := os.environ.get(self.env, "").strip()):
                raise InputError(f"the environment variable {self.env} is not set")
            return value
        if not (value := read_text(path := self.path(folder), limit_mb=1).strip()):
            raise InputError(f"{path}: is empty")
        return value

    def path(self, folder: Path) -> Path:
        """The file of a secret that is kept in one, or as a systemd credential."""
        if self.file:
            return folder / self.file
        if not (credentials := os.environ.get("CREDENTIALS_DIRECTORY")):
            raise InputError(
                f"no credential {self.credential}; add LoadCredential= to the unit or, outside "
                "systemd, set CREDENTIALS_DIRECTORY to the folder that holds it"
            )
        return Path(credentials, self.credential or "")
