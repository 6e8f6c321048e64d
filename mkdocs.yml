site_name: conserve
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/mathml.py]
exclude_docs: "*.py"
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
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
  - Gallery:
      - gallery/pendulum.md
      - gallery/reactions.md
      - gallery/planets.md
      - gallery/wave.md
      - gallery/driven.md
      - gallery/epidemic.md
      - gallery/neural-ode.md
  - Guides:
      - Reading files: files.md
      - Discovering laws: discover.md
      - Fitting a model: fit.md
      - One recording: recordings.md
      - Particles and grids: many.md
      - The command line and plots: command-line.md
      - Saving a model: saving.md
      - Composing with diffrax: diffrax.md
      - Calibrating your own model: calibrate.md
      - Custom networks and training: training.md
      - A neural ConCerNet: neural.md
  - Background:
      - How it works: method.md
      - Limits: limits.md
  - Results:
      - The paper, reproduced: results.md
      - Evaluation and speed: evaluation.md
  - API reference: api.md
  - Contributing: contributing.md
