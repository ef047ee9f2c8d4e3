site_name: dassim-jax
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - Overview: index.md
  - Your own files:
      - files.md
      - reading.md
      - tables.md
      - own-statistics.md
      - troubleshooting.md
  - The library:
      - methods.md
      - precision.md
      - covariances.md
      - statistics.md
      - quality.md
      - diagnostics.md
      - gradients.md
      - cycling.md
      - filters.md
      - levels.md
      - global.md
      - classic.md
      - devices.md
  - Reference:
      - performance.md
      - formulas.md
      - migrating.md
      - architecture.md
      - api.md
      - CONTRIBUTING.md

hooks: [docs/pages.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            heading_level: 2
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            filters: ["!^_", "^__call__$"]
