# The manual as a site: python run.py docs. Paths are those of the repository; see docs/site/hooks.py.
site_name: bregmancv
site_description: Smooth and varying-coefficient models in Python
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/site/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts, so that nothing is fetched from another host.
  icon:
    logo: material/chart-bell-curve-cumulative
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra_css: [docs/site/extra.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # As GitHub makes them, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,()=]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Manual:
      - docs/index.md
      - Start:
          - In ten minutes: docs/start.md
          - Recipes: docs/recipes.md
          - Coming from R: docs/from-r.md
      - Models:
          - Formulas and data: docs/formulas.md
          - Curves with gam: docs/gam.md
          - Curves that keep a shape: docs/shapes.md
          - Subject curves, space, maps and lags: docs/more-terms.md
          - Dependent rows: docs/dependent-rows.md
          - Weights and surveys: docs/weights.md
          - Survival: docs/survival.md
          - Competing risks: docs/competing-risks.md
          - Censored responses: docs/censoring.md
          - Whole distributions: docs/distributions.md
          - Quantile regression: docs/quantiles.md
          - What works with what: docs/what-works.md
      - Results:
          - Effects, predictions and tables: docs/effects.md
          - Bands and tests: docs/bands.md
          - Validation: docs/validation.md
          - Saving: docs/saving.md
      - Local polynomials:
          - Choosing the bandwidth: docs/bandwidth.md
          - Several terms: docs/additive.md
      - Data and tools:
          - Large data: docs/large-data.md
          - scikit-learn, joblib, polars: docs/ecosystem.md
          - The tables: data/README.md
  - Vignettes:
      - vignettes/README.md
      - vignettes/getting_started.md
      - vignettes/bank.md
      - vignettes/doctor_visits.md
      - vignettes/additive.md
      - vignettes/bikes.md
      - vignettes/repeated_measures.md
      - vignettes/subject_curves.md
      - vignettes/series.md
      - vignettes/distributed_lag.md
      - vignettes/centiles.md
      - vignettes/survival.md
      - vignettes/risk_model.md
      - vignettes/losses.md
      - vignettes/simulation.md
  - Reference:
      - At a glance: docs/api.md
      - reference/fitting.md
      - reference/results.md
      - reference/several.md
      - reference/sklearn.md
      - reference/datasets.md
      - reference/theory.md
  - Methods:
      - The mathematics: docs/methods.md
      - Benchmarks: docs/benchmarks.md
      - Architecture: docs/architecture.md
