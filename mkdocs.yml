site_name: pymc_block
site_description: Block covariance and correlation matrices for PyMC
theme:
  name: material
  font: false
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: blue grey
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Light}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
nav:
  - Home: index.md
  - Tutorials:
      - install.md
      - first-model.md
      - quickstart.md
      - examples/questionnaire.md
      - examples/market.md
      - examples/regression.md
  - Guides:
      - data.md
      - checking.md
      - results.md
      - own-models.md
      - gallery.md
      - comparing.md
      - covariates.md
      - ordinal.md
      - counts.md
      - groups.md
      - factors.md
      - learning.md
      - tracking.md
      - plots.md
      - integrations.md
      - algebra.md
      - troubleshooting.md
  - Background:
      - model.md
      - priors.md
      - methods.md
      - accuracy.md
      - performance.md
      - limits.md
      - related.md
      - paper.md
  - Reference:
      - glossary.md
      - api.md
      - formats.md
      - upgrading.md
      - architecture.md
      - CONTRIBUTING.md
      - references.md
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
watch: [README.md, examples]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  # GitHub typesets a fence called math, and leaves the backslashes in it alone.
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic, tag: div}
extra_css: [assets/site.css]
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_", "!^logp$", "!^support_point$", "!^rv_"]
