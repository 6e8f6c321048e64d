site_name: conserve
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - Guides:
      - Reading files: files.md
      - Discovering laws: discover.md
      - Fitting a model: fit.md
      - One recording: recordings.md
      - Particles and grids: many.md
      - The command line and plots: command-line.md
      - Saving a model: saving.md
      - Composing with diffrax: diffrax.md
      - Custom networks and training: training.md
      - A neural ConCerNet: neural.md
  - Background:
      - How it works: method.md
      - Limits: limits.md
  - Results:
      - The paper's systems: results.md
      - Laws, forecasts and measured data: evaluation.md
      - The rest of the paper, and rivals: comparisons.md
      - Speed and scale: speed.md
  - API reference: api.md
  - Contributing: contributing.md
