site_name: torch_zodsgt
site_description: Decentralized PyTorch training with no backward pass and no server
site_dir: build/site
use_directory_urls: false  # so that the site can be read from disk
theme: readthedocs

# The hook lays the site out like the repository, so the paths below start at its root.
hooks: [tools/site_layout.py]

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Guide:
      - docs/optimizer.md
      - docs/habits.md
      - docs/estimators.md
      - docs/tuning.md
      - docs/monitor.md
      - docs/activation.md
      - docs/population.md
      - docs/black-boxes.md
      - docs/control.md
      - docs/topologies.md
      - docs/w-files.md
      - docs/wires.md
      - docs/lightning.md
      - docs/huggingface.md
      - docs/faults.md
  - Reference:
      - docs/api.md
      - docs/glossary.md
      - CHANGELOG.md
  - Results:
      - docs/benchmarks.md
      - docs/benchmarks-population.md
      - docs/benchmarks-black-boxes.md
      - docs/benchmarks-faults.md
      - docs/benchmarks-rewards.md
      - docs/paper.md
      - examples/features/README.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            extensions: [tools/fence_examples.py]
            filters: public
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
