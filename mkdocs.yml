# `mkdocs serve` shows the manual, and `mkdocs build --strict` writes it in site/.
site_name: krillpodym-jax
site_description: A fast, differentiable, circumpolar model of Antarctic krill
use_directory_urls: false  # so that the pages open from disk too

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would be fetched from another site
  icon: { logo: material/waves }
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The public names are read from __init__.pyi, so nothing is imported.
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false  # some docstrings explain two arguments in one line

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - How to: how-to.md
      - Which parameter set: parameter-sets.md
      - Beside other methods: comparison.md
      - How to cite: citing.md
  - Runs and scenarios:
      - Running: running.md
      - The equilibrium: equilibrium.md
      - Comparing scenarios: scenarios.md
      - Real years and projections: years.md
      - Sources and sinks: sources.md
      - A region at fine scale: regions.md
      - Python and notebooks: python.md
  - Fishery and predators:
      - Fishing: fishing.md
      - Regions by season: seasons.md
      - Predators and colonies: predators.md
      - The overlap analysis: overlap.md
      - Catch limits: catch-limits.md
  - Surveys:
      - The atlas: atlas.md
      - Year classes and the forecast: year-classes.md
      - Net hauls: krillbase.md
      - Acoustics, lengths and intervals: surveys.md
      - Fitting parameters: calibration.md
      - The fitted sets: fitted-sets.md
  - Your own files:
      - Tables: tables.md
      - Polygons: polygons.md
      - Your own ocean: forcing.md
      - Ocean files: ocean-files.md
      - The paper's own ocean: paper-run.md
  - The science:
      - The model: model.md
      - Parameters: parameters.md
      - Drift and mixing: transport.md
      - The bundled ocean: climatology.md
      - Experiments: experiments.md
      - Population cycles: cycles.md
      - Length frequencies: lengths.md
  - Computing:
      - Speed and memory: performance.md
      - Backends: backends.md
      - GPUs and clusters: clusters.md
  - Python reference:
      - The main names: reference/index.md
      - Runs and forcing: reference/runs.md
      - Fishing and scenarios: reference/fishing.md
      - Surveys and fits: reference/fits.md
      - The differentiable model: reference/model.md
      - Cycles and lengths: reference/cycles.md
