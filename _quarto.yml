# Paths are relative to nbs/, where a link to this file sits. The sidebar is the reading order:
# within a folder, that of the file names. Quarto nests a pattern's pages unless it begins `folder/*`.
# An entry with only a text, of the form `Part, for whom`, becomes a heading.
project:
  type: website
  output-dir: _docs
  resources: [assets/*.js]

bibliography: references.bib
filters:
  - {path: assets/readme.lua, at: post-render}

format:
  html:
    from: markdown-raw_tex  # TeX outside dollar signs is then printed, and caught, not dropped
    theme: [cosmo, assets/site.scss]
    include-in-header: assets/head.html
    html-math-method: {method: mathjax, url: /mathjax/tex-chtml-full.js}
    grid: {sidebar-width: 290px, body-width: 860px, margin-width: 220px}
    toc: true
    link-citations: true

website:
  title: bmcov
  favicon: assets/icon.svg
  search: {collapse-after: 2}
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - {text: Overview, href: index.ipynb}
      - text: Using bmcov, for anyone with data
      - {section: Guide, contents: guide/*}
      - {section: Reference, contents: reference/*}
      - text: The paper, for its readers
      - {section: Its estimator, contents: paper/*}
      - {section: Its theory, contents: theory/*}
      - {section: Losses, contents: losses/*}
      - {section: Ledoit and Wolf’s estimators, contents: ledoit_wolf/*}
      - {section: 'Its studies, repeated', contents: replication/*}
      - bibliography.ipynb
      - {text: The theory as a PDF, href: /bmcov.pdf}
      - text: Beyond the paper, for readers of the new methods
      - {section: Rows that are not independent, contents: rows/*}
      - {section: Adaptive shrinkage, contents: adaptive/*}
      - {section: Gaps, contents: gaps/*}
      - {section: Structure among the variables, contents: structure/*}
      - {section: Classification, contents: discriminant/*}
      - {section: 'Fills, alarms and error bars', contents: answers/*}
      - {section: Monitoring a series, contents: monitor/*}
      - {section: Tests, contents: inference/*}
      - {section: Results, contents: results/*}
      - text: Internals, for maintainers
      - contributing.ipynb
      - {section: Large tables, contents: tables/*}
      - {section: Spectra, contents: spectra/*}
      - {section: The operator, contents: operators/*}
      - {section: Input, contents: inputs/*}
      - {section: The covariance classes, contents: estimators/*}
      - {section: The simulation runner, contents: study/*}
      - {section: The package, contents: package/*}
      - {text: Source archive, href: /bmcov.tar.gz}
