site_name: jaxtt
theme: readthedocs
hooks: [docs/site_hooks.py]
exclude_docs: "site_hooks.py\n__pycache__/"
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - trains.md
  - functions.md
  - learning.md
  - solving.md
  - goals.md
  - models.md
  - verification.md
  - files.md
  - problems.md
  - meshes.md
  - solvers.md
  - derivatives.md
  - certification.md
  - method.md
  - architecture.md
  - benchmarks.md
  - format.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_[^_]", "!^__(init|repr)"]
