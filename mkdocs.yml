site_name: dolfinx-mlp
site_description: Finite element functions as two-hidden-layer networks that equal them
# So that the site works from a folder, with no server.
use_directory_urls: false
hooks: [scripts/site_pages.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /demos/*
  /LICENSE.md

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false }
            filters: ["!^_", "^__call__$", "^__getitem__$", "^__contains__$"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - installation.md
      - tutorial.md
      - demos.md
      - comparison.md
      - upgrading.md
  - How to:
      - sensors.md
      - restart.md
      - transfer.md
      - submeshes.md
      - cluster.md
      - saved-run.md
      - tags.md
      - paraview.md
      - space.md
      - training-set.md
      - inverse.md
      - nodes.md
  - Details:
      - usage.md
      - cells.md
      - exports.md
      - weights.md
      - command-line.md
  - Background:
      - mathematics.md
      - constructions.md
      - performance.md
  - Look up:
      - reference.md
      - format.md
  - Contribute:
      - CONTRIBUTING.md
      - architecture.md
