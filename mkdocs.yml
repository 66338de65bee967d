site_name: namedmutex
site_description: Locks for tasks, threads and processes that you can await, and that survive a crash.
use_directory_urls: false # so that the site also works from a file: URL

nav:
  - Getting started: index.md
  - Guides:
      - Choosing a lock: choosing.md
      - Web servers: servers.md
      - Pools and Celery: pools.md
      - Cron and systemd: cron.md
      - Recovering from a crash: recovering.md
      - One instance or one leader: leader.md
      - Notebooks and tests: testing.md
      - Containers: containers.md
      - Several machines: machines.md
      - Coming from other locks: migrating.md
  - More kinds of lock:
      - One lock for each key: keys.md
      - Semaphores: semaphore.md
      - Readers and writers: rwlock.md
  - Troubleshooting: troubleshooting.md
  - Reference:
      - API: api.md
      - The command line: cli.md
      - Names and lifetime: names.md
      - Ownership: ownership.md
      - Waiting: waiting.md
      - Abandonment: abandonment.md
      - Forks, pickles and children: processes.md
      - Sharing between users: security.md
      - PostgreSQL: postgres.md
      - Platforms and limits: platforms.md
      - Windows: windows.md
      - Coming from Win32: win32.md
      - Benchmarks: benchmarks.md
  - Project:
      - Design: design.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme would fetch its fonts from Google
  icon:
    logo: material/lock-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: { icon: material/weather-sunny, name: Switch to light mode }

extra_css: [style.css]
watch: [examples, src]
hooks: [tests/docs/api_page.py]

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
            line_length: 80
