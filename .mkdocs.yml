site_name: torchloop
site_dir: build/manual
use_directory_urls: false
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # some share a line
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Tutorials: index.md
  - Using it: [models.md, labels.md, choosing.md, methods.md, boundary.md, states.md, observables.md, training.md, decoding.md, files.md, cli.md, gpu.md]
  - Other methods: [exact.md, series.md, loop-series.md, baselines.md, pfaffians.md]
  - In depth: [numerics.md, tori.md, gpu-kernels.md, performance.md, paper.md]
  - API reference: api.md
  - Working on it: [architecture.md, development.md]
