site_name: qubitdyne-qiskit
theme: readthedocs
use_directory_urls: false
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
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
  - Reference:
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
            extensions: [docs/examples_as_code.py, docs/promised_members.py]
