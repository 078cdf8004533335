site_name: qubitdyne-qiskit
site_description: Homodyne and heterodyne detection of a cavity with one qubit, in Qiskit
use_directory_urls: false
exclude_docs: hooks/
# The site must fetch nothing from the network: so no web fonts, and no `repo_url`.
theme:
  name: material
  font: false
  icon:
    logo: material/sine-wave
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light colours}
extra_css: [style.css]
hooks: [docs/hooks/outputs.py, docs/hooks/notebooks.py, docs/hooks/equations.py]
markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - Tutorials: []  # filled by docs/hooks/notebooks.py
  - Planning and simulating:
      - Measuring: measuring.md
      - Noise and backends: backends.md
      - Studies: studies.md
      - Pulse level: pulses.md
      - Several cavities: several_cavities.md
      - Phase estimation: phase_estimation.md
  - In the laboratory:
      - Controllers: controllers.md
      - Hardware: hardware.md
      - Laboratory data: laboratory_data.md
      - Calibration: calibration.md
      - Tomography: tomography.md
      - Certification: certification.md
      - Aimed measurements: aiming.md
  - Reference:
      - Methods: methods.md
      - Limits: limits.md
      - Conventions: conventions.md
      - Command line: command_line.md
      - Compiling: compiling.md
      - File formats: formats.md
      - Speed and memory: performance.md
      - The paper, reproduced: paper.md
      - Architecture: architecture.md
      - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]
            extensions:
              - docs/hooks/examples_as_code.py
              - docs/hooks/plain_defaults.py
              - docs/hooks/promised_members.py
