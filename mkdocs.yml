site_name: mpcd
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the internet
extra_css:
  - manual.css
use_directory_urls: false # so that the site can be opened from a disk
nav:
  - index.md
  - getting-started.md
  - example.md
  - site-file.md
  - tariffs.md
  - epanet.md
  - tables.md
  - replay.md
  - scada.md
  - commissioning.md
  - safety.md
  - daemon.md
  - console.md
  - runbook.md
  - commands.md
  - library.md
  - methods.md
  - benchmarks.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_toc_entry: false
            show_source: false
