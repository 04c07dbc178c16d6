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
  - A simulator and a grid of gains:
      - loop.md
      - control.md
  - A BoTorch loop:
      - grids.md
      - guard.md
  - A rig with logs:
      - learning.md
      - logs.md
  - A rig with a model:
      - simulator.md
  - Any rig, even with neither:
      - study.md
      - running.md
      - journal.md
      - terminal.md
      - ax-optuna.md
  - Method and evidence:
      - method.md
      - benchmarks.md
      - paper.md
  - Reference:
      - api.md
      - contributing.md
