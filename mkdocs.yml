site_name: eqgames
site_description: Nash equilibria of continuous games, in JAX
strict: true
exclude_docs: |
  *.py
  *.pyc
hooks: [docs/mathml.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette: { primary: blue grey, accent: blue }

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_signature_annotations: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Home: index.md
  - Guide:
      - Quick start: quick-start.md
      - Your own game: own-game.md
      - The default solver: default-solver.md
      - Verdicts, fines and rounding: verdicts.md
      - Choosing a method: methods.md
      - Running a solver: solving.md
      - Continuous and discrete time: continuous-time.md
      - Composing solvers: composing.md
      - Parts of your own: extending.md
      - Continuous actions: continuous-actions.md
      - Games with jumps: jumps.md
      - Auctions and private information: auctions.md
      - Shared constraints: constraints.md
      - Derivatives: derivatives.md
      - Proving the gap: proofs.md
      - GANs: gans.md
      - Black-box games: black-box.md
      - Files and OpenSpiel: files.md
      - Comparing and plotting: comparing.md
      - Command line: command-line.md
  - Speed and scale:
      - Speed: speed.md
      - Many devices: devices.md
      - Long runs: long-runs.md
  - The paper:
      - Its claims, measured: results.md
      - Responders beyond it: responders.md
      - Departures: departures.md
  - Reference:
      - Games: api/games.md
      - Continuous actions: api/continuous-actions.md
      - Private information: api/private-information.md
      - Shared constraints: api/constraints.md
      - GANs and smoothing: api/gans.md
      - Files: api/files.md
      - Dynamics: api/dynamics.md
      - Responders: api/responders.md
      - Solving: api/solving.md
      - Default solvers: api/default-solver.md
      - Time and composition: api/time.md
      - Interfaces: api/interfaces.md
      - Storage: api/storage.md
      - Comparing: api/comparing.md
      - Plots: api/plots.md
      - Types in signatures: api/types.md
  - Project:
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Citing: citing.md
