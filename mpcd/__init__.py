"""Model-predictive control for drinking-water pumps.

    import mpcd

    result = mpcd.plan("site.toml", demand="demand.csv", hours=168)
    result.saving, result.schedule, result.levels

Each function does what the command of its name does, and takes its flags as keywords.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpcd.library.functions import bill, fit, forecast, load_site, plan, replay, savings
    from mpcd_models.errors import InputError

__all__ = ["InputError", "bill", "fit", "forecast", "load_site", "plan", "replay", "savings"]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # On first use, since the command line and each child process import this package too.
        if name not in __all__:
            raise AttributeError(f"module 'mpcd' has no attribute {name!r}")
        return getattr(import_module("mpcd.library.functions"), name)
