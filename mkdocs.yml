site_name: lmmediag
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/github_tables.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Whole analyses:
      - vignettes/trial.md
      - vignettes/diet.md
      - vignettes/epilepsy.md
      - vignettes/choosing_the_error.md
      - vignettes/boston.md
      - vignettes/aerosol_oxide.md
      - vignettes/health_club.md
      - vignettes/ultrasonic.md
      - vignettes/diabetes.md
      - vignettes/uk_economy.md
  - How to:
      - choosing-a-fit.md
      - coming-from.md
      - r.md
      - formulas.md
      - generalized.md
      - collinearity.md
      - analysis.md
      - inference.md
      - finding-cases.md
      - measures.md
      - envelopes.md
      - local-influence.md
      - reading-files.md
      - command-line.md
      - saving.md
      - errors-in-variables.md
      - nonlinear.md
      - simultaneous.md
  - Reference:
      - API:
          - api.md
          - api/mixed.md
          - api/generalized.md
          - api/errors-in-variables.md
          - api/simultaneous.md
          - api/returned.md
          - api/functions.md
      - limits.md
      - mathematics.md
      - departures.md
      - references.md
  - Evidence:
      - coverage.md
      - size-and-power.md
      - performance.md
  - For contributors:
      - architecture.md
      - saved-format.md
