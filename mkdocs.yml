site_name: jaxgrid
site_description: Stochastic epidemics in space, on JAX.
site_dir: build/site
strict: true
validation: {anchors: warn, omitted_files: warn}
hooks: [docs/hooks/api.py, docs/hooks/equations.py, docs/hooks/outputs.py]
exclude_docs: "*.py\n__pycache__/"
theme:
  name: readthedocs
  highlightjs: false  # it would load scripts from elsewhere
plugins:
  - search:
      min_search_length: 2  # for Rt
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_signature_annotations: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
nav:
  - index.md
  - tutorial.md
  - How to:
      - models.md
      - formulas.md
      - groups.md
      - interventions.md
      - water-and-vectors.md
      - herds-and-farms.md
      - questions.md
      - plans.md
      - tables.md
      - calibration.md
      - regions.md
      - filters.md
      - abc.md
      - forecasts.md
      - weekly-forecast.md
      - hindsight.md
      - plots.md
      - large-runs.md
      - gpu.md
      - command-line.md
  - Explanations:
      - methods.md
      - inference.md
      - published.md
      - architecture.md
  - Evidence:
      - reproduced.md
      - accuracy.md
      - performance.md
  - Reference:
      - reference.md
      - api.md
      - model-files.md
      - limits.md
      - formats.md
      - glossary.md
      - other-tools.md
extra_css: [style.css]
