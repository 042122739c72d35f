site_name: jaxsdp
theme:
  name: material
  font: false
strict: true
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_", "^__call__$", "!^tree_"]
validation:
  anchors: warn
nav:
  - index.md
  - minimize.md
  - recipes.md
  - interface.md
  - reference.md
  - choosing.md
  - low_rank.md
  - statuses.md
  - derivatives.md
  - cvxpy.md
  - training.md
  - files.md
  - compiling.md
  - devices.md
  - method.md
  - architecture.md
  - benchmarks.md
  - changelog.md
