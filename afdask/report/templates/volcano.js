// Each gene's effect on one phenotype against its p-value for that phenotype.
const drawVolcano = (() => {
  const canvas = document.querySelector("#volcano canvas");
  if (!canvas) return () => {};
  const [LEFT, FOOT, REACH] = [48, 38, 12];
  const choice = byId("volcano-phenotype");
  let shown = everyRow;
  let place = () => [NaN, NaN];

  function draw(rows = shown) {
    shown = rows;
    const number = Number(choice.value);
    const { clientWidth: width, clientHeight: height } = canvas;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const effects = everyRow.map((row) => (isAsTested() && data.phenotypes[number].degrees ? pair("correlation", row, number) : pair("effect", row, number)));
    const heights = everyRow.map((row) => pair("evidence", row, number) / Math.LN10);
    const [x, y] = [scale([0, ...effects], LEFT, width - 14), scale([0, ...heights], height - FOOT, 6)];
    place = (row) => [x(effects[row]), y(heights[row])];

    const dots = (chosen, colour, radius) => {
      for (const row of chosen) {
        pen.fillStyle = colour(row);
        pen.beginPath();
        pen.arc(...place(row), radius, 0, 7);
        pen.fill();
      }
    };
    const kept = new Set(shown);
    const [strong, weak] = [1, 0].map((flag) => shown.filter((row) => arrays.significant[row] === flag));
    dots(everyRow.filter((row) => !kept.has(row)), () => "#eef0f2", 2);
    dots(weak, () => "#c9ced3", 2);
    pen.globalAlpha = 0.8;
    dots(strong.reverse(), (row) => (arrays.module?.[row] ? data.colours[arrays.module[row]] : "#6b7580"), shown.length < 200 ? 4 : 2.5);

    Object.assign(pen, { globalAlpha: 1, fillStyle: COLOURS.ink, strokeStyle: COLOURS.none, font: "12px system-ui, sans-serif" });
    pen.stroke(new Path2D(`M${LEFT} 6V${height - FOOT}H${width - 14}`));
    pen.textAlign = "right";
    for (const tick of y.ticks) pen.fillText(y.text(tick), LEFT - 5, y(tick) + 4);
    pen.textAlign = "center";
    for (const tick of x.ticks) pen.fillText(x.text(tick), x(tick), height - FOOT + 15);
    pen.fillText(`Effect: ${effectOf(0, number).meaning}`, (LEFT + width) / 2, height - 5);
    pen.rotate(-Math.PI / 2);
    pen.fillText("−log₁₀ p", (FOOT - height) / 2, 12);
  }

  function nearest({ offsetX, offsetY }) {
    let [best, least] = [null, REACH];
    for (const row of shown) {
      const [x, y] = place(row);
      const distance = Math.hypot(x - offsetX, y - offsetY);
      if (distance < least) [best, least] = [row, distance];
    }
    return best;
  }

  canvas.addEventListener("mousemove", (event) => {
    const row = nearest(event);
    canvas.title = row === null ? "" : geneTitle(row);
    canvas.style.cursor = row === null ? "" : "pointer";
  });
  canvas.addEventListener("click", (event) => nearest(event) === null || showGene(nearest(event)));
  choice.addEventListener("change", () => draw());
  addEventListener("resize", () => draw());
  // It opens on the phenotype with most weights.
  const weights = everyPhenotype.map((number) => everyRow.filter((row) => arrays.significant[row] && pair("signed_weight", row, number)).length);
  choice.value = weights.indexOf(Math.max(...weights));
  return draw;
})();
