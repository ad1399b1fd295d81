site_name: qmcmd
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            docstring_options: { warnings: false }
nav:
  - qmcmd: index.md
  - getting-started.md
  - Tutorials: [tutorials/molecule.md, tutorials/crystal.md, tutorials/liquid.md]
  - ase.md
  - workflows.md
  - pseudopotentials.md
  - bulk.md
  - dmc.md
  - potentials.md
  - quantum-nuclei.md
  - lammps.md
  - clusters.md
  - method.md
  - settings.md
  - file-formats.md
  - api.md
  - validation.md
  - performance.md
  - troubleshooting.md
  - architecture.md
