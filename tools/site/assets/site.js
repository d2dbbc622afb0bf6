// Set each formula from its TeX with MathJax, which is loaded after this file.
window.MathJax = {
  // Without `noundefined`, an unknown command is an error that the browser test can see.
  tex: { packages: { "[-]": ["noundefined"] } },
  chtml: { matchFontHeight: false, scale: 1.1 },
  options: { enableMenu: false },
  startup: {
    typeset: false,
    async pageReady() {
      const formulas = [...document.querySelectorAll(".math[data-tex]")];
      for (const formula of formulas) {
        const tex = formula.dataset.tex;
        formula.textContent = formula.matches(".display") ? `\\[${tex}\\]` : `\\(${tex}\\)`;
      }
      if (formulas.length) await MathJax.typesetPromise(formulas);
      // MathJax cannot break a line, so an inline formula wider than its paragraph must scroll.
      formulas
        .filter((formula) => formula.offsetWidth > formula.closest("p, li, dd, article").clientWidth)
        .forEach((formula) => formula.classList.add("wide"));
      // A formula is a box, so the browser would let the comma after it start a new line.
      for (const formula of formulas.filter((formula) => !formula.matches(".display, .wide"))) {
        const next = formula.nextSibling;
        const marks = next?.nodeType === Node.TEXT_NODE && next.data.match(/^[.,;:?)]+/);
        if (!marks) continue;
        const pair = Object.assign(document.createElement("span"), { className: "unbroken" });
        next.splitText(marks[0].length);
        formula.before(pair);
        pair.append(formula, next);
      }
      const target = document.querySelector(":target");
      if (target?.matches("details")) target.open = true;
      target?.scrollIntoView();
      document.documentElement.dataset.typeset = "done";
    },
  },
};
