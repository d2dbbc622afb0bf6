// The eigenvalues along kappa, for the reader to drag. paper/01_shrinkage computes both ends of
// every path and leaves them in #kappa-paths; all points between are weighted means of the two.
(() => {
  const source = document.getElementById("kappa-paths");
  const { p, structures } = JSON.parse(source.textContent);

  const STEPS = 100; // of the slider, between 0 and 1
  const LAST = 1 - 1 / STEPS; // at 1 the estimate is singular
  const HEIGHT = 270;
  const MARGIN = { left: 54, right: 12, top: 20, bottom: 40 };
  const [BLUE, ORANGE, GREY] = ["#0072B2", "#D55E00", "#767676"]; // as in the static figure

  const options = (names) => names.map((name, i) => `<option value="${i}">${name}</option>`).join("");
  const ratios = structures[0].samples.map(({ ratio, n }) => `${ratio} (n = ${n})`);
  const explorer = document.createElement("figure");
  explorer.id = "kappa-explorer";
  explorer.innerHTML = `
    <style>
      #kappa-explorer { border: 1px solid #dee2e6; border-radius: 4px; padding: 0.75rem; }
      #kappa-explorer > div { display: flex; flex-wrap: wrap; align-items: end; gap: 0.5rem 1rem; margin-bottom: 0.5rem; }
      #kappa-explorer > div > * { flex: 1 1 7rem; min-width: 0; }
      #kappa-explorer > div > :is(svg, .wide) { flex-basis: 17rem; }
      #kappa-explorer :is(select, input, button) { width: 100%; min-height: 2.75rem; }
      #kappa-explorer input { display: block; accent-color: ${BLUE}; touch-action: pan-y; }
      #kappa-explorer svg { height: ${HEIGHT}px; font-size: 12px; user-select: none; }
      #kappa-explorer .paths { cursor: ew-resize; touch-action: pan-y pinch-zoom; }
    </style>
    <div>
      <label class="wide">Structure <select name="structure" class="form-select">${options(structures.map((s) => s.name))}</select></label>
      <label>p / n <select name="ratio" class="form-select">${options(ratios)}</select></label>
    </div>
    <div>
      <label class="wide">κ = <span class="value" aria-hidden="true"></span>
        <input type="range" min="0" max="${LAST}" step="${1 / STEPS}" aria-label="kappa"></label>
      <button type="button" class="btn btn-outline-dark"></button>
    </div>
    <div>
      <svg class="paths" role="img" aria-label="Each eigenvalue of the estimate against kappa"></svg>
      <svg class="spectrum" role="img"></svg>
    </div>
    <figcaption class="figure-caption">Drag κ, on the slider or on the paths. The second panel shows the estimate at that κ (blue),
      the sample’s nonzero eigenvalues (grey dots) and the truth (dotted), for p&nbsp;=&nbsp;${p}.</figcaption>`;
  (source.closest(".cell") ?? source).after(explorer);
  const find = (selector) => explorer.querySelector(selector);
  const [slider, button, paths, spectrum] = ["input", "button", ".paths", ".spectrum"].map(find);

  const structure = () => structures[find("[name=structure]").value];
  const sample = () => structure().samples[find("[name=ratio]").value];
  const estimate = ({ flat, spread }, kappa) =>
    Array.from({ length: p }, (_, a) => (1 - kappa) * flat + kappa * (spread[a] ?? 0));

  /** The logarithms of the least and the greatest value at any ratio, so that the axis holds still. */
  function extent({ truth, samples }) {
    const values = [truth, ...samples.flatMap((each) => [each.sample, estimate(each, LAST)])].flat();
    return [Math.log10(Math.min(...values)) - 0.1, Math.log10(Math.max(...values)) + 0.1];
  }

  /** Scales for `svg` at its present width, its axes, and a way to draw lines on them. */
  function panel(svg, title, [first, last], ticks) {
    const [left, right] = [MARGIN.left, svg.clientWidth - MARGIN.right];
    const [top, bottom] = [MARGIN.top, HEIGHT - MARGIN.bottom];
    const [low, high] = extent(structure());
    const x = (value) => left + ((right - left) * (value - first)) / (last - first);
    const y = (value) => bottom - ((bottom - top) * (Math.log10(value) - low)) / (high - low);
    const decades = [];
    for (let power = Math.ceil(low); power <= high; power++) decades.push(Number(`1e${power}`));
    const axes = `
      <path d="M${left} ${top}V${bottom}H${right}" fill="none" stroke="black"/>
      ${decades.map((value) => `<path d="M${left} ${y(value)}H${right}" stroke="#eee"/>
        <text class="y" x="${left - 4}" y="${y(value)}" dy="4" text-anchor="end">${value}</text>`).join("")}
      ${ticks.map((value) => `<path d="M${x(value)} ${bottom}v4" stroke="black"/>
        <text class="x" x="${x(value)}" y="${bottom + 17}" text-anchor="middle">${value}</text>`).join("")}
      <text x="${(left + right) / 2}" y="${HEIGHT - 5}" text-anchor="middle">${title}</text>
      <text transform="translate(10 ${(top + bottom) / 2}) rotate(-90)" text-anchor="middle">eigenvalue</text>`;
    const line = (name, points, style) =>
      `<polyline class="${name}" points="${points.map(([u, v]) => [x(u), y(v)]).join(" ")}" fill="none" ${style}/>`;
    const upright = (value, style) => `<path d="M${x(value)} ${top}V${bottom}" ${style}/>`;
    return { x, y, axes, line, upright };
  }

  function drawPaths() {
    const { x, axes, line, upright } = panel(paths, "κ", [0, 1], [0, 0.25, 0.5, 0.75, 1]);
    const { spread, chosen } = sample();
    const along = Array.from({ length: STEPS }, (_, k) => estimate(sample(), k / STEPS));
    const path = (a, style) => line("path", along.map((values, k) => [k / STEPS, values[a]]), style);
    paths.innerHTML = `${axes}
      ${spread.map((_, a) => path(a, `stroke="${BLUE}" stroke-opacity="0.5"`)).join("")}
      ${spread.length < p ? path(p - 1, `stroke="${ORANGE}" stroke-width="2"`) : ""}
      ${upright(chosen, 'stroke="black" stroke-dasharray="5 4"')}
      <text x="${x(chosen)}" y="10" text-anchor="${chosen < 0.5 ? "start" : "end"}">cross-validated</text>
      ${upright(kappa, 'stroke="black" stroke-width="2"')}
      <circle class="handle" cx="${x(kappa)}" cy="${MARGIN.top + 10}" r="8" fill="white" stroke="black" stroke-width="2"/>`;
  }

  function drawSpectrum() {
    const ticks = [1, Math.round(p / 2), p];
    const { x, y, axes, line } = panel(spectrum, "rank of the eigenvalue", [0, p], ticks);
    const ranked = (values) => values.map((value, a) => [a + 1, value]);
    const values = estimate(sample(), kappa);
    spectrum.innerHTML = `${axes}
      ${sample().sample.map((value, a) => `<circle cx="${x(a + 1)}" cy="${y(value)}" r="2.5" fill="${GREY}"/>`).join("")}
      ${line("truth", ranked(structure().truth), 'stroke="black" stroke-width="1.5" stroke-dasharray="2 3"')}
      ${line("estimate", ranked(values), `stroke="${BLUE}" stroke-width="2.5"`)}`;
    const [largest, smallest] = [values[0], values[p - 1]].map((value) => Number(value.toPrecision(3)));
    spectrum.setAttribute("aria-label", `The estimated eigenvalues fall from ${largest} to ${smallest}`);
  }

  let kappa = sample().chosen;
  function show(value = kappa) {
    slider.value = kappa = value;
    find(".value").textContent = kappa.toFixed(2);
    button.textContent = `Use cross-validation’s ${sample().chosen.toFixed(2)}`;
    drawPaths();
    drawSpectrum();
  }

  function follow(pointer) {
    const { left, width } = paths.getBoundingClientRect();
    slider.value = (pointer.clientX - left - MARGIN.left) / (width - MARGIN.left - MARGIN.right);
    show(slider.valueAsNumber); // which the slider has rounded, and kept within its ends
  }

  // A finger that lands here may only mean to scroll the page, so a drag begins with a move sideways.
  let press, dragging;
  paths.onpointerdown = (pointer) => {
    [press, dragging] = [pointer, false];
    paths.setPointerCapture(pointer.pointerId);
  };
  paths.onpointermove = (pointer) => {
    if (!paths.hasPointerCapture(pointer.pointerId)) return;
    dragging ||= Math.abs(pointer.clientX - press.clientX) > Math.abs(pointer.clientY - press.clientY);
    if (dragging) follow(pointer);
  };
  paths.onclick = follow;
  slider.oninput = () => show(slider.valueAsNumber);
  button.onclick = () => show(sample().chosen);
  for (const menu of explorer.querySelectorAll("select")) menu.onchange = () => show();
  new ResizeObserver(() => show()).observe(paths);
})();
