site_name: flicker-diffusers
site_description: Diffusion with spatially correlated 1/f noise, for Hugging Face diffusers.

theme:
  variant: classic
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [wide.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "!^as_model$", "!^solver_for$", "!^check_handover$"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  anchors: warn
  omitted_files: warn

nav:
  - The idea: index.md
  - Which to choose: choosing.md
  - Use a model:
      - Fit a solver: fit.md
      - Swap the scheduler: swap.md
      - LoRAs and stock pipelines: lora.md
      - Sample: sampling.md
      - Edit images: editing.md
      - Save, load and push: hub.md
  - Make a model:
      - Train: training.md
      - Read data: data.md
      - Signals and volumes: dimensions.md
      - Calibrate: calibration.md
      - Distil: distillation.md
  - Measure:
      - Evaluate: evaluation.md
      - Spectra and theory: spectrum.md
  - Results:
      - Measurements: results.md
      - Reproduce the paper: paper.md
  - Reference:
      - Public names: api.md
      - Noise and schedulers: noise.md
      - Classes and functions: reference.md
