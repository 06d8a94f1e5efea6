site_name: pymc_block
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - model.md
  - data.md
  - priors.md
  - results.md
  - factors.md
  - tracking.md
  - comparing.md
  - learning.md
  - own-models.md
  - integrations.md
  - plots.md
  - algebra.md
  - paper.md
  - performance.md
  - limits.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_", "!^logp$", "!^support_point$", "!^rv_"]
