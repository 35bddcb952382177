site_name: backsolve
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: hooks/
hooks: [docs/hooks/home.py, docs/hooks/reference.py, docs/hooks/gallery.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would need the network
  features: [navigation.tabs, navigation.sections, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/tutorials.md
      - Imaging:
          - guides/resistivity.md
          - guides/resistivity-3d.md
          - guides/noisy-data.md
          - guides/editing.md
          - guides/ip.md
          - guides/time-lapse.md
          - guides/water.md
          - guides/known-ground.md
          - guides/closed-bodies.md
          - guides/eit.md
          - guides/aquifers.md
          - guides/uncertainty.md
          - guides/sampling.md
      - Posing a problem:
          - guides/equations.md
          - guides/observations.md
          - guides/transient.md
          - guides/systems.md
          - guides/waves.md
          - guides/induction.md
          - guides/inversion.md
          - guides/other-tools.md
      - Solving it faster:
          - guides/choosing.md
          - guides/large.md
          - guides/all-at-once.md
          - guides/augmented-lagrangian.md
          - guides/multigrid.md
          - guides/quasi-newton.md
          - guides/cluster.md
  - gallery.md
  - Reference:
      - reference/api.md
      - reference/python.md
      - reference/commands.md
      - reference/case-file.md
      - reference/formats.md
      - reference/results.md
      - reference/limits.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/lines.md
      - benchmarks/images.md
      - benchmarks/volumes.md
      - benchmarks/surveying.md
      - benchmarks/tanks.md
      - benchmarks/aquifers.md
      - benchmarks/accuracy.md
      - benchmarks/methods.md
      - benchmarks/scale.md
      - benchmarks/sampling.md
      - benchmarks/papers.md
      - benchmarks/source-solvers.md
      - benchmarks/quasi-newton.md
      - benchmarks/cluster.md
      - benchmarks/files.md
  - architecture.md
