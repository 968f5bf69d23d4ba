# `make docs` builds the manual into build/site, and fails on a broken link.
site_name: ofdmsim
site_dir: build/site
strict: true
use_directory_urls: false
theme: readthedocs
exclude_docs: "*.py"
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
extra_javascript: ["https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js"]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Links: [scenarios.md, channels.md, channel_files.md, cell.md, codes.md, nr.md, wifi.md, pilots.md, waveforms.md]
  - Studies: [measurements.md, answers.md, drive.md, screening.md, conformance.md, assume.md, campaigns.md, results.md]
  - Your own: [plugins.md, library.md, examples.md, frames.md, recordings.md]
  - Methods:
      - notation.md
      - model.md
      - methods/turbo.md
      - methods/soft_detection.md
      - methods/soft_ekf.md
      - methods/ekf.md
      - methods/em.md
      - methods/ofdma.md
      - methods/random_set.md
      - methods/baselines.md
  - The papers:
      - reproduction.md
      - reproduction/ekf.md
      - reproduction/siso_ekf.md
      - reproduction/em.md
      - reproduction/ofdma.md
      - reproduction/random_set.md
  - architecture.md
  - reference.md
