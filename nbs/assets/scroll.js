// A table or formula that is wider than the page says so, and a table keeps its row labels in view.
(() => {
  const MOST_FOR_LABELS = 0.6; // of the width; more would leave no room for a column of numbers
  const LONG_LABEL = 16; // characters, about a third of a phone's width; longer labels wrap

  function pinLabels(table) {
    const body = [...table.tBodies].flatMap((section) => [...section.rows]);
    // A frame's labels are its header cells. In a table written by hand they are the first column.
    const last = body[0]?.querySelector("th:last-of-type") ?? body[0]?.cells[0];
    if (!last) return;
    const cells = [...table.querySelectorAll("td, th")];
    const mark = () => {
      const origin = table.getBoundingClientRect().left - table.scrollLeft;
      const place = (cell, side) => cell.getBoundingClientRect()[side] - origin;
      const edge = place(last, "right");
      const labels = cells.filter((cell) => place(cell, "right") < edge + 1);
      return { edge, labels: labels.map((cell) => [cell, place(cell, "left")]) };
    };
    for (const [cell] of mark().labels) cell.classList.toggle("long-label", cell.textContent.length > LONG_LABEL);
    const { edge, labels } = mark();
    // Outer levels of an index that is too wide slide out, so that the inner ones stay.
    const excess = Math.max(0, edge - MOST_FOR_LABELS * table.clientWidth);
    for (const [cell, left] of labels) {
      cell.style.left = `${left - excess}px`;
      cell.classList.add("pinned");
      cell.classList.toggle("last-label", left + cell.offsetWidth > edge - 2);
    }
  }

  function update(element) {
    for (const cell of element.querySelectorAll(".pinned")) cell.classList.remove("long-label", "last-label", "pinned");
    const overflows = () => element.scrollWidth > element.clientWidth + 2; // beyond rounding
    if (overflows() && element.matches("table")) pinLabels(element);
    const scrolls = overflows(); // wrapping the labels may have been enough
    element.classList.toggle("scrolls", scrolls);
    // Above, since the end of a tall table is out of sight.
    if (element.previousElementSibling?.matches(".scroll-hint")) element.previousElementSibling.remove();
    if (scrolls) element.insertAdjacentHTML("beforebegin", '<span class="scroll-hint" aria-hidden="true"></span>');
    scrolls ? element.setAttribute("tabindex", 0) : element.removeAttribute("tabindex");
  }

  const updateAll = () => document.querySelectorAll("main :is(table, .math.display, .math.wide)").forEach(update);
  let width;
  new ResizeObserver(([{ contentRect }]) => {
    if (width !== contentRect.width) requestAnimationFrame(updateAll);
    width = contentRect.width;
  }).observe(document.querySelector("main"));
  addEventListener("typeset", updateAll);
})();
