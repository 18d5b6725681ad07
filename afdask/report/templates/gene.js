// One gene against each phenotype, as in plot.gene.
const showGene = (() => {
  const FIRST_PANELS = 12;
  const [WIDTH, HEIGHT, LEFT, FOOT] = [240, 150, 46, 18];
  const dialog = byId("gene");
  const samples = data.sampled.length ? arrays.expression.length / data.sampled.length : 0;
  const slice = (name, at) => arrays[name].subarray(at * samples, (at + 1) * samples);
  const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

  function median(values) {
    const sorted = Float64Array.from(values).sort();
    return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  }

  const line = (svg, points, stroke, width = 1.5) =>
    draw(svg, "polyline", { points: points.join(" "), stroke, "stroke-width": width, fill: "none" });

  function axes(svg, across, up, title, ticks) {
    const [x, y] = [scale(across, LEFT, WIDTH - 12), scale(up, HEIGHT - FOOT, 4)];
    line(svg, [[LEFT, 4], [LEFT, HEIGHT - FOOT], [WIDTH - 12, HEIGHT - FOOT]], COLOURS.none, 1);
    for (const tick of ticks ?? x.ticks) draw(svg, "text", { x: x(tick), y: HEIGHT - 5, "text-anchor": "middle" }, x.text(tick));
    for (const tick of y.ticks) draw(svg, "text", { x: LEFT - 4, y: y(tick) + 3, "text-anchor": "end" }, y.text(tick));
    draw(svg, "text", { transform: `translate(9 ${(HEIGHT - FOOT) / 2}) rotate(-90)`, "text-anchor": "middle" }, title);
    return [x, y];
  }

  function drawCurves(svg, points) {
    const start = Math.min(...points.map((point) => point.entry || 0));
    const [x, y] = axes(svg, [start, ...points.map((point) => point.value)], [0, 1], "Without event");
    const middle = median(points.map((point) => point.expression));
    for (const high of [true, false]) {
      // At a tied time, those who are censored are still at risk.
      const group = points.filter((point) => point.expression > middle === high).sort((a, b) => a.value - b.value || b.event - a.event);
      let share = 1;
      const atRisk = (time, at) => group.length - at - group.filter((point) => point.entry >= time).length;
      const steps = group.flatMap(({ value, event }, at) => [[x(value), y(share)], [x(value), y((share *= 1 - event / atRisk(value, at)))]]);
      const colour = high ? COLOURS.up : COLOURS.down;
      line(svg, [[x(start), y(1)], ...steps], colour).dataset.last = share;
      draw(svg, "text", { x: LEFT + 6, y: HEIGHT - FOOT - (high ? 17 : 6), fill: colour }, high ? "high expression" : "low");
    }
  }

  function drawDots(svg, points, discrete, fill) {
    const [values, expression] = ["value", "expression"].map((name) => points.map((point) => point[name]));
    const levels = [...new Set(values)].sort((a, b) => a - b);
    const ends = [levels[0], levels.at(-1)];
    const grouped = discrete && levels.length <= data.mostLevels;
    const [x, y] = axes(svg, grouped ? [ends[0] - 0.4, ends[1] + 0.4] : ends, expression, "Expression", grouped ? levels : null);
    values.forEach((value, at) => {
      const jitter = grouped ? 0.4 * ((at * 0.618034) % 1) - 0.2 : 0;
      draw(svg, "circle", { cx: x(value + jitter), cy: y(expression[at]), r: 2, fill, opacity: 0.55 });
    });
    if (grouped) {
      for (const level of levels) {
        const height = y(median(expression.filter((_, at) => values[at] === level)));
        line(svg, [[x(level - 0.32), height], [x(level + 0.32), height]], COLOURS.ink);
      }
    } else if (levels.length > 1) {
      const [across, up] = [mean(values), mean(expression)];
      const slope = mean(values.map((value, at) => (value - across) * (expression[at] - up))) / mean(values.map((value) => (value - across) ** 2));
      line(svg, ends.map((end) => [x(end), y(up + slope * (end - across))]), COLOURS.ink);
    }
  }

  function panel(row, number) {
    const { name, degrees, events, discrete, coding } = data.phenotypes[number];
    const own = (variable) => pair(variable, row, number);
    const box = add(byId("gene-panels"), "div");
    add(box, "b", name + (own("confirmed") ? " ✓ confirmed" : ""));
    if (data.cohorts && Number.isNaN(own("effect"))) return void add(box, "div", "No cohort has this gene with this phenotype.");
    const variability = arrays.variability ? `, variability ${(own("variability") / 100).toFixed(2)}` : "";
    add(box, "div", `Weight ${signText(own("signed_weight"))}${variability}`);
    add(box, "div", `p = ${probabilityText(-own("evidence") / Math.LN10)}`);
    if (degrees) add(box, "div", `${effectOf(row, number, true).text}, correlation as tested`, "correlation");
    if (arrays.effect) {
      const { text, meaning } = effectOf(row, number, false);
      add(box, "div", text ? `${text}, ${meaning}` : "The effect could not be fitted", "effect");
    }
    if (Number.isFinite(own("expression_slope"))) add(box, "div", `Expression slope ${numberText(own("expression_slope"))}`, "slope");
    if (own("effect_disagrees")) add(box, "div", "! The effect's sign is not the weight's");
    if (data.cohorts) drawForest(box, row, number);
    if (!data.sampled.includes(row)) return;
    const [values, happened] = [slice("phenotype_value", number), slice("event", number)];
    const entries = arrays.entry_time ? slice("entry_time", number) : [];
    const points = Array.from(slice("expression", data.sampled.indexOf(row)), (expression, at) => ({ expression, value: values[at], event: happened[at], entry: entries[at] }));
    const known = points.filter((point) => Number.isFinite(point.expression + point.value));
    if (!known.length) return;
    const svg = draw(box, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `Expression against ${name}` });
    if (events) drawCurves(svg, known);
    else drawDots(svg, known, discrete, COLOURS[signClass(own("signed_weight"))]);
    if (coding && !events) add(box, "div", coding, "quiet");
  }

  function show(row, most = FIRST_PANELS) {
    const module = arrays.module?.[row];
    const equal = arrays.at_floor[row] ? "" : "= ";
    const facts = [`p ${equal}${boundText("pvalue", row)}`, estimateText(row) && `estimated p ${estimateText(row)}`, `q ${equal}${boundText("qvalue", row)}`];
    facts.push(!arrays.significant[row] && "not significant, so its weights mean little", module && `module M${module}`);
    facts.push(module && arrays.membership && `membership ${arrays.membership[row].toFixed(2)}`);
    byId("gene-name").textContent = geneTitle(row);
    byId("gene-facts").textContent = facts.filter(Boolean).join(", ");
    const notes = data.annotations.slice(1).filter(([, values]) => values[row]);
    add(byId("gene-facts"), "div", notes.map(([title, values]) => `${title}: ${values[row]}`).join("; "), "quiet");
    byId("gene-panels").replaceChildren();
    for (const number of everyPhenotype.length > FIRST_PANELS ? byEvidence(row).slice(0, most) : everyPhenotype) panel(row, number);
    Object.assign(byId("gene-more"), { hidden: most >= everyPhenotype.length, onclick: () => show(row, Infinity) });
    const standardised = "A standardised effect is a z-score divided by the root of its effective samples, which is about a correlation. Lines and the diamond are 95% intervals, and a dash marks a cohort without a z-score. ";
    const effects = data.cohorts ? standardised : arrays.effect ? "Effects are for one unit of expression, adjusted for any covariates, with 95% intervals. The intervals trust each phenotype's model more than the p-values do, so the two can disagree. " : "";
    const slopes = arrays.expression_slope ? "An expression slope is the adjusted change in expression for one unit of the phenotype, or for one event more than expected. For two groups and log expression, it is the log fold change. " : "";
    const part = samples < data.samples ? ` ${samples} of the ${data.samples.toLocaleString("en")} samples are drawn.` : "";
    const drawn = `The samples, and the lines through them, are not adjusted.${part}`;
    const absent = samples ? "Only the strongest genes come with their samples; afdask.plot.gene draws any." : "";
    byId("gene-note").textContent = effects + slopes + (data.sampled.includes(row) ? drawn : absent);
    if (!dialog.open) dialog.showModal();
  }

  dialog.addEventListener("click", (event) => {
    const { left, right, top, bottom } = dialog.getBoundingClientRect();
    const inside = left <= event.clientX && event.clientX <= right && top <= event.clientY && event.clientY <= bottom;
    if (event.target === dialog && !inside) dialog.close();
  });
  return show;
})();
