site_name: rppg-jax
site_description: Measure the pulse from face video, in JAX and Flax
site_dir: build/site
use_directory_urls: false  # So that the site also opens from disk.
strict: true
exclude_docs: /hooks/
watch: [rppg_jax, data_tools, recorder]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The default loads fonts from Google.
  logo: assets/logo.svg
  favicon: assets/favicon.svg
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: red
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: red
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - search.highlight
    - toc.follow
extra_css: [assets/style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [docs/hooks/reference.py]

plugins:
  - search:
      # Dotted names and calls are split into words. Each word of a query matches as a prefix, so
      # an article would match every title that starts like it.
      separator: '[\s\-.,:;=()\[\]"`/]+|\b(?:an?|the|to|in|of|my)\b'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_full_path: true  # So that a search for losses.pearson finds it.
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 80

nav:
  - Home: index.md
  - tutorial.md
  - How-to guides:
      - how-to/read-a-video.md
      - how-to/public-dataset.md
      - how-to/own-dataset.md
      - how-to/simulate.md
      - how-to/record.md
      - how-to/train.md
      - how-to/own-model.md
      - how-to/own-loss.md
      - how-to/evaluate.md
      - how-to/ablation.md
      - how-to/reproduce.md
      - how-to/cluster.md
      - how-to/export.md
      - how-to/streaming.md
      - how-to/pytorch.md
      - how-to/rppg-toolbox.md
  - Method and limits:
      - model-card.md
      - method/learning.md
      - method/ablations.md
      - method/reliability.md
      - method/video.md
      - method/heart-rate.md
      - method/scoring.md
      - method/audit.md
      - benchmarks.md
  - Reference:
      # The hook adds a page for each command and each package to these two.
      - Commands: [reference/commands/index.md]
      - Python API: [reference/api/index.md]
      - reference/models.md
      - reference/datasets.md
      - reference/files.md
      - reference/tables.md
      - development.md
