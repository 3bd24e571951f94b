"""The HTML templates. Every value that is put into one is escaped."""

from jinja2 import Environment, PackageLoader, StrictUndefined

TEMPLATES = Environment(loader=PackageLoader("mpcd"), autoescape=True, undefined=StrictUndefined)
