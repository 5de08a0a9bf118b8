site_name: ltvkf
site_description: Kalman filtering and stability analysis for linear time-varying systems
strict: true
# The built site also works when it is opened from disk.
use_directory_urls: false

theme:
  name: readthedocs
  # That script would come from another host. Pygments colours the code instead.
  highlightjs: false
  navigation_depth: 2

hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/

extra_css:
  - style.css

nav:
  - Start:
      - Overview: index.md
      - Recipes: recipes.md
      - Models and data: model.md
      - Coming from other libraries: coming-from.md
  - Estimate:
      - Filtering and forecasting: filtering.md
      - Streaming: streaming.md
      - Smoothing: smoothing.md
      - Continuous time: continuous.md
      - Sensors with timestamps: sensors.md
      - Estimators for control loops: control.md
      - Unknown switching sensors: switching.md
  - Prove:
      - Stability: stability.md
      - What a certificate proves: certificate.md
      - Families of systems: families.md
      - Checking a certificate: checking.md
      - Proofs for families: proofs.md
      - Steady states: riccati.md
      - What a wrong model costs: mismatch.md
      - Lemmas: lemmas.md
  - Fit and check:
      - Time series: components.md
      - Identification: identification.md
      - Models from inputs and outputs: black-box.md
      - EM: em.md
      - Saving models and fits: saving.md
      - Diagnostics and gating: diagnostics.md
      - Lyapunov monitors: monitors.md
      - Plots: plots.md
  - Look up:
      - Notation: notation.md
      - Diffuse starts: diffuse.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits and non-goals: limits.md
      - Results of the papers: papers.md
      - The platform: platform.md
      - Architecture and contributing: architecture.md
  - API reference:
      - All names: api.md
      - model: api/model.md
      - filtering: api/filtering.md
      - smoothing: api/smoothing.md
      - continuous: api/continuous.md
      - fusion: api/fusion.md
      - switching: api/switching.md
      - stability: api/stability.md
      - riccati: api/riccati.md
      - mismatch: api/mismatch.md
      - lemmas: api/lemmas.md
      - identification: api/identification.md
      - components: api/components.md
      - diagnostics: api/diagnostics.md
      - lyapunov: api/lyapunov.md
      - plot: api/plot.md
      - storage: api/storage.md
      - errors: api/errors.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              # The docstrings give shapes where types would stand, and share a line between names.
              warn_missing_types: false
            filters: public
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
