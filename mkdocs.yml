site_name: botorch_safeslope
site_description: Safe Bayesian optimisation for BoTorch, and a tuner built on it
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            heading_level: 3
            filters: ["!^_", "^__call__$"]
nav:
  - Overview: index.md
  - loop.md
  - getting-started.md
  - Tuning a rig:
      - setup.md
      - learning.md
      - simulator.md
      - status.md
      - operating.md
      - terminal.md
      - report.md
      - control.md
  - With other tools:
      - plugin.md
      - ax-optuna.md
      - from-safeopt.md
  - SafeSlope and grids:
      - grids.md
      - tuner.md
      - multi-fidelity.md
      - continuous.md
  - Method and evidence:
      - method.md
      - benchmarks.md
      - paper.md
      - theory.md
  - Reference:
      - glossary.md
      - api.md
      - journal.md
      - upgrading.md
      - contributing.md
