// The data of page_data.py, and what the other scripts share. Names enter the document only as text.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("gene-data").textContent);
const arrays = {};
for (const [name, [type, text]] of Object.entries(data.arrays)) {
  const letters = atob(text);
  const bytes = new Int8Array(letters.length).map((_, at) => letters.charCodeAt(at));
  arrays[name] = type === "f4" ? new Float32Array(bytes.buffer) : bytes;
}
const everyRow = data.genes.map((_, row) => row);
const everyPhenotype = data.phenotypes.map((_, number) => number);
const COLOURS = { down: "#0072b2", none: "#999999", up: "#d55e00", ink: "#1d2329" };

// A variable for a gene and a phenotype; undefined if the result lacks it.
const pair = (name, row, number) => arrays[name]?.[row * data.phenotypes.length + number];
const signText = (weight) => ["−1", "0", "+1"][weight + 1];
const signClass = (weight) => ["down", "none", "up"][weight + 1];
const byEvidence = (row) => [...everyPhenotype].sort((a, b) => pair("evidence", row, b) - pair("evidence", row, a));
const geneTitle = (row) => [data.genes[row], data.annotations[0]?.[1][row]].filter(Boolean).join(" ");

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function draw(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function numberText(value) {
  const size = Math.abs(value);
  const text = size && (size < 0.001 || size >= 1e6) ? value.toExponential(1) : String(Number(value.toPrecision(3)));
  return text.replace(/^-/, "−");
}

// A gene's effect on a phenotype with its 95% interval. As tested, a phenotype that has `degrees` shows a correlation.
const isAsTested = () => byId("scale")?.value !== "given";
function effectOf(row, number, asTested = isAsTested()) {
  const { degrees, effect: meaning } = data.phenotypes[number];
  if (asTested && degrees) {
    const [value, reach] = [pair("correlation", row, number), 1.96 / Math.sqrt(degrees - 1)];
    const [low, high] = [-reach, reach].map((step) => Math.tanh(Math.atanh(value) + step));
    return { value, meaning: "correlation", text: intervalText([value, low, high], (own) => own.toFixed(2).replace(/^-/, "−")) };
  }
  const [value, reach] = [pair("effect", row, number), 1.96 * pair("effect_se", row, number)];
  return { value, meaning, text: Number.isFinite(value) ? intervalText([value, value - reach, value + reach], numberText) : "" };
}

function intervalText(numbers, format) {
  const [value, low, high] = numbers.map(format);
  return `${value} (${low} to ${high})`;
}

// From its logarithm, so that it goes on below the smallest number.
function probabilityText(log10) {
  if (log10 >= -3) return (10 ** log10).toPrecision(3);
  const [digits, carry] = (10 ** (log10 - Math.floor(log10))).toExponential(2).split("e");
  return `${digits}e${Math.floor(log10) + Number(carry)}`;
}

const boundText = (name, row) => (arrays.at_floor[row] ? "≤ " : "") + probabilityText(Math.log10(arrays[name][row]));
const estimateText = (row) =>
  arrays.at_floor[row] && arrays.log10_pvalue ? `≈ ${probabilityText(arrays.log10_pvalue[row]).replace(/\.(\d)\d/, ".$1")}` : "";

// A map from the range of the values to that from `from` to `to`, with round `ticks`.
function scale(values, from, to) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (!(low < high)) [low, high] = low === high ? [low - 1, high + 1] : [0, 1];
  const margin = (high - low) * 0.04;
  const place = (value) => from + ((value - low + margin) / (high - low + 2 * margin)) * (to - from);
  const rough = (high - low) / Math.min(8, Math.max(3, Math.abs(to - from) / 55));
  const step = [1, 2, 5, 10].map((times) => times * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= 0.8 * rough);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
  return Object.assign(place, { ticks, text: (tick) => String(Number(tick.toPrecision(6))).replace(/^-/, "−") });
}
