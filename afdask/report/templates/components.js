// The samples on two principal components, coloured by a column of the reader's choice.
(() => {
  const svg = document.querySelector("#components svg");
  if (!svg) return;
  const { scores, shares, columns } = JSON.parse(byId("component-data").textContent);
  const [WIDTH, HEIGHT, LEFT, FOOT] = [460, 340, 44, 38];
  const RISING = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#e6cf1b"];
  const LEVELS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#222222", "#999933", "#332288", "#882255", "#99ddcc", "#8c564b", "#f0e442"];
  const controls = ["colour", "across", "up"].map((name) => byId(`component-${name}`));

  function show() {
    const [column, across, up] = controls.map((control) => Number(control.value));
    const { groups, labels, ordered } = columns[column];
    const colour = (group) => {
      if (group < 0) return "#c9ced3";
      return ordered && labels.length > 2 ? RISING[Math.round((group * (RISING.length - 1)) / (labels.length - 1))] : LEVELS[group];
    };
    const [x, y] = [scale(scores[across], LEFT, WIDTH - 8), scale(scores[up], HEIGHT - FOOT, 6)];
    const title = (at) => `PC${at + 1}, ${(100 * shares[at]).toFixed(shares[at] < 0.1 ? 1 : 0)}% of the variance`;
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
    draw(svg, "path", { d: `M${LEFT} 6V${HEIGHT - FOOT}H${WIDTH - 8}`, stroke: COLOURS.none, fill: "none" });
    for (const tick of x.ticks) draw(svg, "text", { x: x(tick), y: HEIGHT - FOOT + 14, "text-anchor": "middle" }, x.text(tick));
    for (const tick of y.ticks) draw(svg, "text", { x: LEFT - 5, y: y(tick) + 4, "text-anchor": "end" }, y.text(tick));
    draw(svg, "text", { x: (LEFT + WIDTH) / 2, y: HEIGHT - 5, "text-anchor": "middle" }, title(across));
    draw(svg, "text", { transform: `translate(11 ${(HEIGHT - FOOT) / 2}) rotate(-90)`, "text-anchor": "middle" }, title(up));
    const r = groups.length < 200 ? 4 : 3;
    groups.forEach((group, at) => draw(svg, "circle", { cx: x(scores[across][at]), cy: y(scores[up][at]), r, fill: colour(group), opacity: 0.8 }));

    byId("component-legend").replaceChildren();
    for (const group of [...labels.keys(), -1]) {
      const count = groups.filter((own) => own === group).length;
      if (!count) continue;
      const item = add(byId("component-legend"), "li");
      add(item, "span", "", "swatch").style.background = colour(group);
      item.append(`${labels[group] ?? "missing"} (${count})`);
    }
  }

  for (const control of controls) control.addEventListener("change", show);
  show();
})();
