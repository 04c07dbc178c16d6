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
  - Tuning a rig:
      - terminal.md
      - tuner.md
      - report.md
      - journal.md
      - control.md
      - beyond-lqr.md
  - With other tools:
      - plugin.md
      - grids.md
      - from-safeopt.md
      - ax-optuna.md
      - multi-fidelity.md
      - continuous.md
  - Evidence:
      - method.md
      - paper.md
      - theory.md
      - benchmarks.md
      - benchmarks-guard.md
      - speed.md
  - Reference:
      - api.md
      - contributing.md
