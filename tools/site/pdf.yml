project: {type: book}
book:
  title: bmcov
  subtitle: Banerjee and Monni’s covariance estimator, and its theory
  author: The bmcov developers
  output-file: bmcov
  chapters: [index.ipynb]
bibliography: references.bib
format:
  typst:
    papersize: a4
    citeproc: true
    callout-icon: false
    syntax-highlighting: idiomatic
    tbl-colwidths: false
    include-in-header: {text: "#show raw.where(block: true): set text(size: 6.6pt)"}
    include-before-body:
      # A part's opening page has room to list its chapters, but not their sections.
      # A theorem is a figure to Typst, which would centre its items, and part them from its opening.
      text: |
        #state("outline-small-depth-state").update(1)
        #let theorems = ("theorem", "lemma", "proposition", "corollary", "definition", "example")
        #let any-theorem = selector.or(..theorems.map(kind => figure.where(kind: kind)))
        #show any-theorem: set align(start)
        #show any-theorem: set block(breakable: false)
        #show any-theorem: it => block(width: 100%, it)
