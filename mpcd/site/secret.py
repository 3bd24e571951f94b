"""Where a password or token is kept."""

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

    @model_validator(mode="before")
    @classmethod
    def _a_place(cls, data: Any) -> Any:
        if not isinstance(data, dict) or len(data) != 1:
            raise InputError(
                'keep secrets out of this file: use { env = "NAME" } or { file = "…" }'
            )
        return data

    def reveal(self, folder: Path) -> str:
        if self.file:
            return read_text(folder / self.file, limit_mb=1).strip()
        if not (value := os.environ.get(self.env or "")):
            raise InputError(f"the environment variable {self.env} is not set")
        return value.strip()
