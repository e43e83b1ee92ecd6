// The map's controls. Text from the data reaches the page only through textContent and value.
"use strict";
const byId = (id) => document.getElementById(id);
const { labels, periods, centres, flags, quantities } = JSON.parse(byId("atlas").textContent);
const layers = quantities.filter((quantity) => quantity.classes);
const frame = byId("frame"), svg = frame.querySelector("svg"), details = byId("details");
const paths = [...byId("areas").children], legends = [...document.querySelectorAll(".legend")];
const numberOf = new Map(paths.map((path, area) => [path, area]));
const placed = [...paths.keys()].filter((area) => paths[area].getAttribute("d"));
const whole = svg.getAttribute("viewBox").split(" ").map(Number);
const MOST_ZOOM = 64;
let layer, period, chosen = null, zoom = 1, middle = [whole[0] + whole[2] / 2, whole[1] + whole[3] / 2];

// A quantity that lacks the period on show gives the one that it opens with.
function rowOf(quantity) {
  const row = quantity.periods.indexOf(period);
  return row < 0 ? quantity.opening : row;
}

// A period that the layer lacks brings up the first layer that has it, so the slider runs from the past into a forecast.
function showPeriod() {
  period = periods[byId("period").valueAsNumber];
  if (!layer.periods.includes(period)) byId("layer").selectedIndex = layers.findIndex((own) => own.periods.includes(period));
  showLayer();
}

function showLayer() {
  layer = layers[byId("layer").selectedIndex];
  const row = rowOf(layer), { breaks, colours } = layer.classes, shown = layer.periods[row];
  period = shown ?? period;
  legends.forEach((legend, k) => (legend.hidden = layers[k] !== layer));
  legends[layers.indexOf(layer)].querySelector("span").textContent = shown ? `, ${shown}` : "";
  byId("when").hidden = !shown || periods.length < 2;
  byId("when").querySelector("output").textContent = shown ?? "";
  Object.assign(byId("period"), { max: periods.length - 1, value: periods.indexOf(shown), ariaValueText: shown ?? "" });
  layer.values[row].forEach((value, area) => {
    const colour = value === null ? "url(#none)" : colours[breaks.filter((limit) => value >= limit).length];
    paths[area].setAttribute("fill", colour);
  });
  choose(chosen);
}

function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

function written(value) {
  return value === null ? "unknown" : value.toLocaleString("en", { maximumSignificantDigits: 15 });
}

function describe(area) {
  add(details, "b", labels[area]);
  const list = add(details, "dl");
  for (const quantity of quantities.filter((own) => own.always || own === layer)) {
    const row = rowOf(quantity), value = quantity.values[row][area], when = quantity.periods[row];
    add(list, "dt", quantity.name + (when ? `, ${when}` : ""));
    const figure = add(list, "dd", written(value) + (value === null ? "" : quantity.unit));
    const bounds = quantity.bounds?.map((side) => written(side[row][area]));
    if (bounds && value !== null) add(figure, "small", `95% interval ${bounds.join(" to ")}`);
  }
  for (const [remark, areas] of Object.entries(flags)) if (areas.includes(area)) add(details, "p", remark);
}

// The details stand beside the area, on the side that has more room.
function placeDetails(area) {
  const at = new DOMPoint(...centres[area]).matrixTransform(svg.getScreenCTM()), box = frame.getBoundingClientRect();
  const own = paths[area].getBoundingClientRect(), gap = Math.min(own.width / 2, 60) + 14;
  const x = at.x - box.left, y = at.y - box.top, { offsetWidth: width, offsetHeight: height } = details;
  details.style.left = `${within(x > box.width / 2 ? x - gap - width : x + gap, 0, box.width - width)}px`;
  details.style.top = `${within(y - height / 2, 0, box.height - height)}px`;
}

function choose(area) {
  chosen = area;
  details.replaceChildren();
  for (const id of ["halo", "chosen"]) byId(id).setAttribute("d", area === null ? "" : paths[area].getAttribute("d"));
  if (area === null) return;
  describe(area);
  placeDetails(area);
}

function within(value, least, most) {
  return Math.max(least, Math.min(value, most));
}

function look(factor, at = middle) {
  zoom = within(zoom * factor, 1, MOST_ZOOM);
  const size = [whole[2] / zoom, whole[3] / zoom];
  middle = at.map((value, k) => within(value, whole[k] + size[k] / 2, whole[k] + whole[k + 2] - size[k] / 2));
  svg.setAttribute("viewBox", [middle[0] - size[0] / 2, middle[1] - size[1] / 2, ...size].join(" "));
  svg.classList.toggle("zoomed", zoom > 1);
  if (chosen !== null) placeDetails(chosen);
}

function magnify(factor) {
  look(factor, chosen === null ? middle : centres[chosen]);
}

function goTo(area) {
  choose(area);
  magnify(1);
}

function best(areas, score) {
  return areas.reduce((found, area) => (found === null || score(area) > score(found) ? area : found), null);
}

// The first arrow goes to the highest value. Later ones go to the nearest area that way, preferring straight ahead.
function next([dx, dy]) {
  if (chosen === null) return best(placed, (area) => layer.values[rowOf(layer)][area] ?? -Infinity);
  const along = (area, x, y) => (centres[area][0] - centres[chosen][0]) * x + (centres[area][1] - centres[chosen][1]) * y;
  const ahead = placed.filter((area) => along(area, dx, dy) > 0);
  return best(ahead, (area) => -along(area, dx, dy) - 2 * Math.abs(along(area, dy, dx))) ?? chosen;
}

const KEYS = {
  ArrowLeft: () => goTo(next([-1, 0])),
  ArrowRight: () => goTo(next([1, 0])),
  ArrowUp: () => goTo(next([0, -1])),
  ArrowDown: () => goTo(next([0, 1])),
  "+": () => magnify(2),
  "=": () => magnify(2),
  "-": () => magnify(0.5),
  Escape: () => choose(null),
};
svg.onkeydown = (event) => {
  if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key]();
};

let grip = null; // the point of the map that a drag holds
const pointed = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
svg.onpointerdown = (event) => {
  grip = pointed(event);
  choose(numberOf.get(event.target) ?? null);
};
svg.onpointermove = (event) => {
  const at = pointed(event), area = numberOf.get(event.target) ?? null;
  if (grip && event.buttons && zoom > 1) look(1, [middle[0] + grip.x - at.x, middle[1] + grip.y - at.y]);
  else if (event.pointerType !== "touch" && area !== chosen) choose(area);
};
svg.onpointerup = (event) => {
  if (event.pointerType === "touch" && zoom === 1) details.scrollIntoView({ block: "nearest" }); // on a phone, below the map
};
svg.onpointerleave = (event) => {
  grip = null;
  if (event.pointerType === "mouse") choose(null);
};
svg.ondblclick = (event) => look(2, [pointed(event).x, pointed(event).y]);

byId("layer").onchange = showLayer;
byId("period").oninput = showPeriod;
byId("closer").onclick = () => magnify(2);
byId("farther").onclick = () => magnify(0.5);
byId("find").onchange = ({ target }) => {
  const sought = target.value.trim().toLowerCase(), name = (area) => labels[area].toLowerCase();
  const area = placed.find((own) => name(own) === sought) ?? placed.find((own) => name(own).includes(sought));
  goTo(sought && area !== undefined ? area : null);
  if (sought && area === undefined) add(details, "p", `The map has no area named ${target.value}.`);
};
for (const area of placed) add(byId("names"), "option").value = labels[area];
for (const control of document.querySelectorAll(".controls, #help")) control.hidden = false;
byId("layer").selectedIndex = 0; // a browser may have kept another from before a reload
showLayer();
