site_name: mde-jax
strict: true
use_directory_urls: false # so that the site opens from disk
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Manual:
      - guide.md
      - study.md
      - command-line.md
      - files.md
      - running.md
      - fmu.md
      - pest.md
      - calibration.md
      - analysis.md
      - fields.md
  - Notebooks: [] # filled by docs/hooks.py
  - Reference:
      - reference/index.md
      - reference/runs.md
      - reference/emulators.md
      - reference/priors.md
      - reference/calibration.md
      - reference/analysis.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # a web font would come from another host
  features: [navigation.sections, content.code.copy]

extra:
  generator: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

hooks: [docs/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:Reference]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
