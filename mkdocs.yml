site_name: jaxsketch
site_description: Randomized linear algebra in JAX
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: site/*.py
extra_css: [site/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  features: [navigation.tabs, navigation.footer, search.highlight, content.code.copy, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light colours}

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      # So that "logdet" finds jaxsketch.spectral.logdet, and "hutch" finds Hutch++.
      separator: '[\s\-,:!=\[\]()"`/+]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_toc: true

# The hooks add the pages of the notebooks and of the reference.
nav:
  - Start:
      - index.md
      - tutorial.md
      - recipes.md
      - migrating.md
  - Tasks:
      - Matrices that you can only multiply by:
          - traces.md
          - functions.md
          - tracking.md
          - gaussian-processes.md
          - models.md
          - curvature.md
      - Tall tables:
          - svd.md
          - sketches.md
          - regression.md
          - sensing.md
      - Dirty and incomplete tables:
          - completion.md
          - lowrank.md
          - fields.md
          - local.md
      - Noisy reads:
          - strings.md
          - pools.md
          - variants.md
          - decks.md
      - Hard instances:
          - lowerbounds.md
  - Data and devices:
      - operators.md
      - data.md
      - streams.md
      - files.md
      - command-line.md
      - devices.md
      - scikit-learn.md
      - options.md
  - Notebooks:
      - notebooks.md
      - Trace estimators: notebooks/trace_estimators.md
      - Training through estimates: notebooks/training.md
      - Curvature of a transformer: notebooks/transformer_curvature.md
      - A learned sketch: notebooks/learned_sketch.md
      - Robust low rank: notebooks/robust_low_rank.md
      - A huge matrix: notebooks/huge_matrix.md
      - Population recovery: notebooks/population_recovery.md
      - Close strings: notebooks/close_strings.md
      - Phase diagrams: notebooks/phase_diagrams.md
  - Reference: []
  - Background:
      - benchmarks.md
      - calibration.md
      - papers.md
      - architecture.md
      - contributing.md
