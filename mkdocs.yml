site_name: botorch_safeslope
site_description: Safe Bayesian optimisation for BoTorch, and a tuner built on it
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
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
  - The paper's SafeSlope:
      - loop.md
      - grids.md
      - multi-fidelity.md
      - control.md
  - The guard:
      - plugin.md
  - Tuning a rig with a study:
      - getting-started.md
      - learning.md
      - logs.md
      - terminal.md
      - setup.md
      - simulator.md
      - fitting.md
      - status.md
      - operating.md
      - journal.md
      - report.md
  - With other tools:
      - ax-optuna.md
      - from-safeopt.md
  - Method and evidence:
      - method.md
      - benchmarks.md
      - paper.md
      - theory.md
      - continuous.md
  - Reference:
      - glossary.md
      - api.md
      - upgrading.md
      - contributing.md
