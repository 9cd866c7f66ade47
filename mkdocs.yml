site_name: distkde
site_description: Boundary-corrected kernel density estimation for point clouds
use_directory_urls: false
strict: true
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - First steps: index.md
  - What you have:
      - A scan: edges.md
      - Events: events.md
      - A table: tables.md
      - A chain: chains.md
  - Using it:
      - Gallery: gallery.md
      - Results and settings: settings.md
      - Maps: maps.md
      - Files: files.md
      - Stores: stores.md
      - Clusters: clusters.md
      - Limits: limits.md
  - Reference:
      - Overview and command line: reference.md
      - Python: api.md
  - Background:
      - How it works: how.md
      - Formulas: method.md
      - Architecture: architecture.md
  - Figures:
      - Accuracy: accuracy.md
      - Test clouds: clouds.md
      - Performance: performance.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/grouped_parameters.py]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
