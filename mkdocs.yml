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
  - Start:
      - First steps: index.md
      - Gallery: gallery.md
      - How it works: how.md
      - When to use it: choosing.md
  - Using it:
      - Settings and results: settings.md
      - Tables: tables.md
      - Chains: chains.md
      - Scans: edges.md
      - Maps: maps.md
      - Files: files.md
      - Stores: stores.md
      - Clusters: clusters.md
      - Limits: limits.md
  - Reference:
      - Overview and command line: reference.md
      - Python: api.md
  - In detail:
      - Likelihood estimator: likelihood.md
      - Mixture: mixture.md
      - Paper's estimator: method.md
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
