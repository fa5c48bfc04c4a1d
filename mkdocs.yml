site_name: jaxgrid
site_description: Stochastic epidemics in space, on JAX.
site_dir: build/site
strict: true
validation: {anchors: warn, omitted_files: warn}
hooks: [docs/api.py]
exclude_docs: "*.py\n__pycache__/"
theme:
  name: readthedocs
  highlightjs: false  # it would load scripts from elsewhere
plugins:
  - search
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
            inherited_members: true
            heading_level: 3
nav:
  - index.md
  - tutorial.md
  - Describe:
      - models.md
      - formulas.md
      - groups.md
      - interventions.md
      - published.md
  - Run:
      - methods.md
      - plots.md
      - large-runs.md
      - gpu.md
  - Fit and forecast:
      - tables.md
      - calibration.md
      - filters.md
      - forecasts.md
  - Without Python:
      - command-line.md
      - model-files.md
  - Look up:
      - reference.md
      - api.md
      - limits.md
      - formats.md
      - performance.md
      - architecture.md
extra_css: [style.css]
