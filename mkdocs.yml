site_name: impression
site_description: Train neural circuits with local, online learning rules on streaming data
strict: true
use_directory_urls: false  # So that the site opens from a folder, with no server.
exclude_docs: claims/

validation:
  omitted_files: warn
  unrecognized_links: warn
  absolute_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true, ignore_h1_titles: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            preload_modules: [impression_native]  # The public Noise is defined there.
            docstring_options: {warnings: false}

nav:
  - index.md
  - Tutorials:
      - notebooks/first_steps.ipynb
      - notebooks/latents.ipynb
      - notebooks/own_rule.ipynb
      - notebooks/lesion.ipynb
      - notebooks/closed_loop.ipynb
      - notebooks/from_brian.ipynb
      - notebooks/water_maze.ipynb
  - Reproduce a paper:
      - claims.md
      - impression.md
      - decision.md
      - reward.md
      - balance.md
      - microcircuit.md
  - Write a rule: [classic.md, digits.md, rules.md, networks.md, environments.md, compiler.md]
  - Analyse a recording: [data.md, filter.md, results.md]
  - Running: [runs.md, python.md, inactivation.md, scaling.md]
  - Reference: [reference.md, interface.md, benchmarks.md, architecture.md]
