// The gene table and its filters. Only one page of rows is ever in the document.
(() => {
  const PAGE_ROWS = 25;
  const MOST_COLUMNS = 8; // With more phenotypes, and on a phone, one column lists a gene's strongest.
  const NAMED = 4;
  const table = byId("gene-table");
  const filters = ["search", "subset", "phenotype", "pathway"].map(byId);
  const texts = [data.genes, ...data.annotations.map(([, values]) => values)];
  const searchable = everyRow.map((row) => texts.map((values) => values[row]).join("\n").toLowerCase());
  const collator = new Intl.Collator("en", { numeric: true });
  const marks = (row, number) => (pair("confirmed", row, number) ? "✓" : "") + (!isAsTested() && pair("effect_disagrees", row, number) ? "!" : "") + (pair("heterogeneous", row, number) ? "≠" : "");
  const weighted = (row) => byEvidence(row).filter((number) => pair("signed_weight", row, number));

  // A column has a title, a kind (its class), a key to sort by, and a way to fill a cell.
  const column = (title, kind, key, fill) => ({ title, kind, key, fill });
  const weightColumns = data.phenotypes.map(({ name }, number) =>
    column(name, name.length > 13 ? "weight wordy" : "weight", (row) => pair("signed_weight", row, number), (cell, row) => {
      const weight = pair("signed_weight", row, number);
      add(cell, "span", signText(weight), signClass(weight));
      if (arrays.confirmed || arrays.effect_disagrees) add(cell, "strong", marks(row, number));
      if (arrays.variability) add(cell, "small", (pair("variability", row, number) / 100).toFixed(2));
    }),
  );
  const isFew = weightColumns.length <= MOST_COLUMNS;
  const patternColumn = column("Weights", isFew ? "pattern narrow" : "pattern", (row) => everyPhenotype.filter((number) => pair("signed_weight", row, number)).length, (cell, row) => {
    const [numbers, most] = [weighted(row), isFew ? MOST_COLUMNS : NAMED];
    const words = (number) => data.phenotypes[number].name + (pair("signed_weight", row, number) > 0 ? "+" : "−") + marks(row, number);
    cell.append(numbers.slice(0, most).map(words).join(" ") + (numbers.length > most ? ` and ${numbers.length - most} more` : ""));
  });
  const byRank = column("p", "probability", (row) => row, (cell, row) => {
    cell.append(boundText("pvalue", row));
    if (estimateText(row)) add(cell, "small", estimateText(row));
  });
  const firstColumns = [
    column("Gene", "text", (row) => data.genes[row], (cell, row) => {
      add(cell, "button", data.genes[row], arrays.significant[row] ? "strong" : "");
      if (data.annotations.length) add(cell, "small", data.annotations[0][1][row].slice(0, 40));
    }),
    byRank,
    column("q", "probability", (row) => arrays.qvalue[row], (cell, row) => cell.append(boundText("qvalue", row))),
  ];
  if (arrays.module) {
    firstColumns.push(column("Module", "module", (row) => arrays.module[row] || NaN, (cell, row) => {
      if (arrays.module[row]) cell.append(`M${arrays.module[row]}`);
      if (arrays.module[row] && arrays.membership) add(cell, "small", arrays.membership[row].toFixed(2));
    }));
  }
  if (arrays.effect) {
    const phenotypeOf = (row) => (byId("phenotype").value ? Number(byId("phenotype").value.split(" ")[1]) : (weighted(row)[0] ?? byEvidence(row)[0]));
    firstColumns.push(column("Effect (95% interval)", "effect", (row) => effectOf(row, phenotypeOf(row)).value, (cell, row) => {
      const { text, meaning } = effectOf(row, phenotypeOf(row));
      const [value, ...interval] = text.split(" ");
      cell.append(`${value || "no fit"} `);
      add(cell, "span", interval.join(" "));
      add(cell, "small", `${data.phenotypes[phenotypeOf(row)].name}: ${meaning}`);
    }));
  }

  let [columns, sorted, shown, first] = [[], everyRow, everyRow, 0];
  let order = { by: byRank, sign: 1 };

  function showPage(start) {
    first = start;
    const page = shown.slice(first, first + PAGE_ROWS);
    table.tBodies[0].replaceChildren();
    for (const row of page) {
      const line = add(table.tBodies[0], "tr");
      for (const { kind, fill } of columns) fill(add(line, "td", "", kind), row);
      line.addEventListener("click", () => showGene(row));
    }
    const [from, to, total] = [first + 1, first + page.length, shown.length].map((n) => n.toLocaleString("en"));
    byId("count").textContent = page.length ? `${from}–${to} of ${total}` : "No gene matches";
    byId("previous").disabled = first === 0;
    byId("next").disabled = first + PAGE_ROWS >= shown.length;
  }

  function showHeadings(number) {
    const wanted = [...firstColumns, ...weightColumns.filter((_, at) => isFew || at === Number(number)), patternColumn];
    if (wanted.length !== columns.length || wanted.some((each, at) => each !== columns[at])) {
      columns = wanted;
      table.tHead.rows[0].replaceChildren();
      for (const each of columns) add(add(table.tHead.rows[0], "th", "", each.kind), "button", each.title).addEventListener("click", () => sortBy(each));
    }
    columns.forEach((each, at) => {
      table.tHead.rows[0].cells[at].ariaSort = each === order.by ? (order.sign > 0 ? "ascending" : "descending") : null;
    });
  }

  function filter() {
    const [search, subset, phenotype, pathway] = filters.map((control) => control.value);
    const [query, [variable, number], members] = [search.trim().toLowerCase(), phenotype.split(" "), new Set(data.pathways[pathway])];
    shown = sorted.filter(
      (row) =>
        (subset === "all" || (subset === "significant" ? arrays.significant[row] : arrays.module[row] === Number(subset))) &&
        (!phenotype || (arrays.significant[row] && pair(variable, row, Number(number)))) &&
        (!pathway || members.has(row)) &&
        searchable[row].includes(query),
    );
    showHeadings(number);
    showPage(0);
    drawVolcano(shown);
  }

  function sortBy(by, sign = order.by === by ? -order.sign : 1) {
    order = { by, sign };
    const keys = everyRow.map(by.key);
    const compare = by.kind === "text" ? collator.compare : (a, b) => a - b;
    // Genes in no module come last either way, and ties stay in the order of their p-values.
    sorted = [...everyRow].sort((a, b) => Number.isNaN(keys[a]) - Number.isNaN(keys[b]) || order.sign * compare(keys[a], keys[b]) || 0);
    filter();
  }

  function choose({ module = "all", phenotype, pathway = "" }) {
    const values = ["", module, phenotype === undefined ? "" : `signed_weight ${phenotype}`, pathway];
    filters.forEach((control, at) => (control.value = values[at]));
    followPhenotype();
    refresh();
  }

  // The order of the effects depends on the phenotype and on the scale.
  const refresh = () => (order.by.kind === "effect" ? sortBy(order.by, order.sign) : filter());

  function followPhenotype() {
    if (byId("phenotype").value && byId("volcano-phenotype")) byId("volcano-phenotype").value = byId("phenotype").value.split(" ")[1];
  }

  byId("phenotype").addEventListener("change", followPhenotype);
  for (const control of filters) control.addEventListener(control.id === "search" ? "input" : "change", refresh);
  byId("scale")?.addEventListener("change", refresh);
  for (const link of document.querySelectorAll("main a[href='#genes']")) link.addEventListener("click", () => choose(link.dataset));
  byId("reset").addEventListener("click", () => choose({}));
  byId("previous").addEventListener("click", () => showPage(first - PAGE_ROWS));
  byId("next").addEventListener("click", () => showPage(first + PAGE_ROWS));
  filter();
})();
