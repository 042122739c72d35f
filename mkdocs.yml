site_name: jaxsdp
theme:
  name: material
  font: false
strict: true
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - minimize.md
  - recipes.md
  - interface.md
  - cvxpy.md
  - training.md
  - files.md
  - reference.md
  - statuses.md
  - derivatives.md
  - choosing.md
  - low_rank.md
  - compiling.md
  - devices.md
  - method.md
  - architecture.md
  - benchmarks.md
  - changelog.md
