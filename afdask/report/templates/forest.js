// A meta-analysis's cohorts for one gene and one phenotype, each with its standardised effect and 95% interval.
function drawForest(box, row, number) {
  const [WIDTH, LEFT, STEP, LETTERS] = [240, 100, 15, 14];
  const known = data.cohorts.map(({ name, samples }, at) => {
    const error = 1 / Math.sqrt(samples[number]);
    return { name, error, value: error * arrays.cohort_zscore[(at * data.genes.length + row) * data.phenotypes.length + number] };
  });
  const combined = { name: "Combined", value: pair("effect", row, number), error: pair("effect_se", row, number) };
  if (!Number.isFinite(combined.value)) return;
  const heterogeneity = pair("log10_heterogeneity", row, number);
  if (!Number.isNaN(heterogeneity)) add(box, "div", `Heterogeneity p = ${probabilityText(heterogeneity)}${pair("heterogeneous", row, number) ? " ≠" : ""}`, "heterogeneity");

  const lines = [...known, combined];
  const ends = ({ value, error }) => [value - 1.96 * error, value + 1.96 * error];
  const x = scale([0, ...lines.flatMap(ends)], LEFT, WIDTH - 10);
  const foot = (lines.length + 0.6) * STEP;
  const svg = draw(box, "svg", { viewBox: `0 0 ${WIDTH} ${foot + 16}`, role: "img", class: "forest", "aria-label": `Forest plot for ${data.phenotypes[number].name}` });
  draw(svg, "path", { d: `M${x(0)} 4V${foot}M${LEFT} ${foot}H${WIDTH - 10}`, stroke: COLOURS.none, fill: "none" });
  for (const tick of x.ticks) draw(svg, "text", { x: x(tick), y: foot + 12, "text-anchor": "middle" }, x.text(tick));
  for (const [at, line] of lines.entries()) {
    const [y, [low, high]] = [(at + 1) * STEP - 3, ends(line).map(x)];
    const name = line.name.length > LETTERS ? `${line.name.slice(0, LETTERS - 6)}…${line.name.slice(-5)}` : line.name;
    draw(draw(svg, "text", { x: LEFT - 5, y: y + 3, "text-anchor": "end", "font-weight": line === combined ? 600 : 400 }, name), "title", {}, line.name);
    if (!Number.isFinite(line.value)) {
      draw(svg, "text", { x: LEFT - 1, y: y + 3 }, "–");
    } else if (line === combined) {
      draw(svg, "polygon", { points: `${low},${y} ${x(line.value)},${y - 5} ${high},${y} ${x(line.value)},${y + 5}`, fill: COLOURS[signClass(pair("signed_weight", row, number))] });
    } else {
      const side = 2 + (6 * combined.error) / line.error; // A larger square has more weight.
      draw(svg, "path", { d: `M${low} ${y}H${high}`, stroke: COLOURS.ink });
      draw(svg, "rect", { x: x(line.value) - side / 2, y: y - side / 2, width: side, height: side, fill: COLOURS.ink, "data-value": line.value });
    }
  }
}
