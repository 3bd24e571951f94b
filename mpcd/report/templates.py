"""The HTML templates. Whatever is put into one stays text."""

from jinja2 import Environment, PackageLoader, StrictUndefined

TEMPLATES = Environment(loader=PackageLoader("mpcd"), autoescape=True, undefined=StrictUndefined)
