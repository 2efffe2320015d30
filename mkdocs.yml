# The manual. `make docs` builds it into site/, which works from the disk with no network.
site_name: opioidsim
site_description: Compartment models of opioid addiction as ODEs, Gillespie processes and Mesa agents
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's own fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.top]
  palette: { primary: blue grey, accent: blue }
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # or the offline plugin would fetch one

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - admonition
  - attr_list
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/write-a-model.md
      - guides/tables.md
      - guides/run-a-model.md
      - guides/thresholds.md
      - guides/groups.md
      - guides/agents.md
      - guides/prescriptions.md
      - guides/mesa.md
      - guides/compare.md
      - guides/your-own-engine.md
      - guides/extinction.md
      - guides/variability.md
      - guides/equilibria.md
      - guides/sensitivity.md
      - guides/read-data.md
      - guides/fit.md
      - guides/scenarios.md
      - guides/interventions.md
      - guides/sweeps.md
      - guides/stored-runs.md
      - guides/clusters.md
      - guides/experiments.md
      - guides/sbml.md
      - guides/teaching.md
  - Methods:
      - methods/three-views.md
      - methods/textbook-engines.md
      - methods/ode.md
      - methods/large-ode.md
      - methods/exact-simulation.md
      - methods/tau-leaping.md
      - methods/large-models.md
      - methods/agents.md
      - methods/common-random-numbers.md
      - methods/harness.md
      - methods/linear-noise.md
      - methods/extinction.md
      - methods/equilibria.md
      - methods/sensitivity.md
      - methods/fitting.md
      - methods/architecture.md
      - methods/testing.md
  - Reference:
      - reference/catalogue.md
      - reference/model-file.md
      - reference/study-file.md
      - reference/stored-formats.md
      - reference/commands.md
      - Python:
          - reference/python/models.md
          - reference/python/running.md
          - reference/python/engines.md
          - reference/python/analysis.md
          - reference/python/figures.md
          - reference/python/errors.md
      - reference/limits.md
      - reference/performance.md
      - reference/upgrading.md
