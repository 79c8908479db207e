site_name: jaxsaddle
site_description: A differentiable saddle-point solver in JAX with no step size to tune
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: |
  examples/
  /LICENSE.md
  /CITATION.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, jaxsaddle, notebooks]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false  # It takes `x0, y0: ...` for one unknown argument.
            docstring_section_style: list
            extensions: ["docs/hooks.py:Docstrings"]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - First steps:
      - Overview: index.md
      - solving.md
      - Gallery: gallery.md
      - Beside CVXPY, DSP and Cooper: peers.md
      - choosing.md
      - Notebooks:
          - A tour: notebooks/1-tour.md
          - The published method: notebooks/2-paper.md
          - Learning: notebooks/3-learning.md
          - Derivatives: notebooks/4-derivatives.md
          - A study on real data: notebooks/5-study.md
  - How to:
      - Write kinks: kinks.md
      - Keep to a domain: domains.md
      - Add constraints: constraints.md
      - Solve games: games.md
      - Differentiate and batch: derivatives.md
      - Train on minibatches: learning.md
      - Solve LPs and QPs: programs.md
      - Call it from SciPy and CVXPY: interop.md
      - Save and resume: saving.md
      - Use float32 and many devices: devices.md
      - Run the published method: solvers.md
  - Reference:
      - API:
          - api/solving.md
          - api/sets.md
          - api/programs.md
          - api/derivatives.md
          - api/learning.md
          - api/solvers.md
      - sets.md
      - statuses.md
      - files.md
      - benchmarks.md
      - architecture.md
      - CHANGELOG.md
      - CONTRIBUTING.md
  - Mathematics:
      - method.md
      - factored-metric.md
