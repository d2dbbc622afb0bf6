# Paths are relative to nbs/, where a link to this file sits. The sidebar is the reading order.
project:
  type: website
  output-dir: _docs

bibliography: references.bib

format:
  html:
    theme: cosmo
    toc: true
  ipynb: default

website:
  title: bmcov
  search: true
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - section: Theory
        contents:
          - theory/04_likelihood.ipynb
          - theory/04b_newton.ipynb
      - section: The estimator
        contents:
          - core/00_arguments.ipynb
          - core/01_spectrum.ipynb
          - core/02_operator.ipynb
          - core/03_shrinkage.ipynb
          - core/04_secular.ipynb
          - core/05_held_out.ipynb
          - core/06_cross_validation.ipynb
      - section: Classes and tools
        contents:
          - estimators/07_datasets.ipynb
      - section: The simulation study
        contents:
          - study/00_scenarios.ipynb
          - study/03_checkpoints.ipynb
      - bibliography.ipynb
