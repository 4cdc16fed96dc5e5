// Draws the charts that `plot.py` describes, as SVG. Users' words only ever become text nodes.
"use strict";

const MARGIN = { left: 74, right: 14, top: 8, bottom: 38 };
const LANE = 20; // pixels for each kind of event
const BIN = 3; // pixels; a trace with over four samples in each is drawn as a band from its least to its greatest
const LEAST_DRAG = 5;
const DEEPEST_ZOOM = 1e-7;

const page = JSON.parse(document.getElementById("charts").textContent);
const arrays = page.arrays.map(({ bytes, wide, centre, scale }) => {
  const { buffer } = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
  return Float64Array.from(wide ? new Float64Array(buffer) : new Float32Array(buffer), (v) => v * scale + centre);
});

function add(parent, name, attributes = {}, text = "") {
  const space = name === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const node = parent.appendChild(document.createElementNS(space, name));
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

function written(value, digits = 12) {
  const size = Math.abs(value), rounded = Number(value.toPrecision(digits));
  return (size >= 1e7 || (size && size < 0.99e-4) ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

function firstAtLeast(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

// `low` and `high` are logarithms on a logarithmic axis, so that zooming is the same arithmetic on both kinds.
class Axis {
  constructor(isLog, [low, high], from, to) {
    Object.assign(this, { isLog, low, high, from, to });
  }

  static span(isLog, least, greatest) {
    if (!(least <= greatest)) return [0, 1];
    const [low, high] = isLog ? [Math.log10(least), Math.log10(greatest)] : [least, greatest];
    const room = high - low > 1e-11 * Math.abs(high) ? 0 : Math.abs(high) / 100 || 1;
    return [low - room, high + room];
  }

  pixel(value) {
    const share = ((this.isLog ? Math.log10(value) : value) - this.low) / (this.high - this.low);
    return this.from + Math.max(-1e3, Math.min(1e3, share)) * (this.to - this.from);
  }

  place(pixel) {
    return this.low + ((pixel - this.from) / (this.to - this.from)) * (this.high - this.low);
  }

  value(pixel) {
    return this.isLog ? 10 ** this.place(pixel) : this.place(pixel);
  }

  ticks(spacing) {
    const most = Math.max(2, Math.abs(this.to - this.from) / spacing), decades = this.high - this.low, found = [];
    const least = Math.min(this.value(this.from), this.value(this.to));
    const greatest = Math.max(this.value(this.from), this.value(this.to));
    if (this.isLog && decades > 0.9) {
      for (let power = Math.floor(this.low); power <= this.high; power += Math.ceil(decades / most / 1.3))
        for (const lead of 2.4 * decades < most || decades < 2 ? [1, 2, 5] : [1]) found.push(lead * 10 ** power);
      return found.filter((tick) => least <= tick && tick <= greatest);
    }
    const rough = (greatest - least) / most, unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * [1, 2, 5, 10].find((lead) => lead * unit >= 0.8 * rough);
    for (let k = Math.ceil(least / step); k * step <= greatest && found.length < 40; k++) found.push(k * step);
    return found;
  }
}

// The x range of all the charts that zoom together.
class View {
  charts = [];

  join(chart, whole) {
    this.charts.push(chart);
    this.whole = this.whole ? [Math.min(this.whole[0], whole[0]), Math.max(this.whole[1], whole[1])] : whole;
    this.range = this.whole;
  }

  show(low, high) {
    const [first, last] = this.whole, width = Math.min(high - low, last - first);
    if (!(width > DEEPEST_ZOOM * (last - first))) return;
    const start = Math.max(first, Math.min(low, last - width));
    this.range = [start, start + width];
    for (const chart of this.charts) chart.draw();
  }

  zoom(factor, about = (this.range[0] + this.range[1]) / 2) {
    this.show(...this.range.map((end) => about + (end - about) * factor));
  }

  pan(share) {
    this.show(...this.range.map((end) => end + share * (this.range[1] - this.range[0])));
  }
}

class Chart {
  constructor(holder, spec, view) {
    Object.assign(this, { holder, spec, view });
    this.lines = spec.lines.map((line) => ({ ...line, x: arrays[line.x], y: arrays[line.y], shown: true }));
    const ends = this.lines.flatMap(({ x }) => [x[0], x.at(-1)]);
    view.join(this, spec.view === "time" ? page.time : Axis.span(spec.log_x, Math.min(...ends), Math.max(...ends)));
    if (spec.opens_to) view.range = [view.whole[0], spec.opens_to];
    const head = holder.querySelector(".head");
    this.addLegend(add(head, "span", { class: "legend" }));
    this.addButtons(add(head, "span", { class: "zoom" }));
    this.svg = add(holder, "svg", { role: "img", "aria-label": head.firstChild.textContent });
    this.readout = add(holder, "div", { class: "readout", hidden: "" });
    this.listen();
  }

  addLegend(legend) {
    for (const line of this.lines) {
      const entry = add(legend, "button", { "aria-pressed": true, title: "Hide or show this line" });
      add(add(entry, "svg", { width: 24, height: 10 }), "path", { d: "M0 5H24", class: `line ${line.style}` });
      add(entry, "span", {}, line.name);
      entry.onclick = () => {
        entry.setAttribute("aria-pressed", (line.shown = !line.shown));
        this.draw();
      };
    }
  }

  addButtons(row) {
    const { view } = this;
    for (const [sign, title, action] of [
      ["‹", "Move left", () => view.pan(-0.5)],
      ["›", "Move right", () => view.pan(0.5)],
      ["+", "Zoom in", () => view.zoom(0.5)],
      ["−", "Zoom out", () => view.zoom(2)],
      ["all", "Show all", () => view.show(...view.whole)],
    ])
      add(row, "button", { title, "aria-label": title }, sign).onclick = action;
  }

  listen() {
    const { svg, view } = this;
    const at = (event) => Math.max(this.x.from, Math.min(this.x.to, event.clientX - svg.getBoundingClientRect().left));
    let start = null;
    svg.onpointerdown = (event) => {
      if (event.button) return;
      start = at(event);
      svg.setPointerCapture(event.pointerId);
    };
    svg.onpointermove = (event) => this.point(at(event), start ?? at(event));
    svg.onpointerup = (event) => {
      const ends = [start ?? at(event), at(event)].sort((a, b) => a - b);
      start = null;
      if (ends[1] - ends[0] >= LEAST_DRAG) view.show(...ends.map((end) => this.x.place(end)));
    };
    svg.onpointercancel = svg.onpointerleave = () => {
      start = null;
      this.readout.hidden = true;
      this.cursor.setAttribute("width", 0);
    };
    svg.ondblclick = () => view.show(...view.whole);
    svg.onwheel = (event) => {
      if (!event.ctrlKey) return; // a plain wheel scrolls the page
      event.preventDefault();
      view.zoom(event.deltaY > 0 ? 1.25 : 0.8, this.x.place(at(event)));
    };
  }

  point(pixel, start) {
    this.cursor.setAttribute("x", Math.min(pixel, start));
    this.cursor.setAttribute("width", Math.max(1, Math.abs(pixel - start)));
    const value = this.x.value(pixel), rows = [];
    let nearest = value;
    for (const { name, x, y } of this.lines.filter((line) => line.shown)) {
      const next = Math.min(firstAtLeast(x, value), x.length - 1);
      const i = next && value - x[next - 1] < x[next] - value ? next - 1 : next;
      if (!rows.length) nearest = x[i];
      if (Number.isFinite(y[i])) rows.push(`${name}: ${written(y[i], 5)}`);
    }
    for (const { name, starts, ends } of this.spec.view === "time" ? page.events : [])
      if (arrays[starts][firstAtLeast(arrays[ends], value)] <= value) rows.push(`status: ${name}`);
    const digits = this.spec.view === "time" ? 9 : 4;
    this.readout.textContent = [`${this.spec.x_label}: ${written(nearest, digits)}`, ...rows].join("\n");
    this.readout.className = `readout ${pixel > (this.x.from + this.x.to) / 2 ? "left" : "right"}`;
    this.readout.hidden = false;
  }

  draw() {
    const { spec, svg } = this, width = this.holder.clientWidth, isLanes = !this.lines.length;
    const top = MARGIN.top, bottom = top + (isLanes ? LANE * page.events.length : spec.height);
    const x = (this.x = new Axis(spec.log_x, this.view.range, MARGIN.left, width - MARGIN.right));
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width} ${bottom + MARGIN.bottom}`);
    const box = { x: x.from, y: top, width: Math.max(0, x.to - x.from), height: bottom - top };
    const frame = add(svg, "g");
    const inside = add(svg, "svg", { ...box, viewBox: Object.values(box).join(" ") }); // which clips
    for (const tick of x.ticks(80)) {
      add(frame, "path", { class: "grid", d: `M${x.pixel(tick)} ${top}V${bottom}` });
      add(frame, "text", { class: "x tick", x: x.pixel(tick), y: bottom + 15 }, written(tick));
    }
    add(frame, "text", { class: "x", x: (x.from + x.to) / 2, y: bottom + 32 }, spec.x_label);
    add(frame, "rect", { class: "frame", ...box });
    if (spec.view === "time") this.drawEvents(frame, inside, box, isLanes);
    if (!isLanes) this.drawLines(frame, inside, box);
    this.cursor = add(inside, "rect", { class: "cursor", ...box, width: 0 });
  }

  drawEvents(frame, inside, box, isLanes) {
    page.events.forEach(({ name, style, starts, ends }, lane) => {
      const [y, height] = isLanes ? [box.y + LANE * lane + 3, LANE - 6] : [box.y, box.height];
      const [from, to] = [arrays[starts], arrays[ends]];
      let d = "", reached = -Infinity;
      for (let i = firstAtLeast(to, this.x.low); i < from.length && from[i] <= this.x.high; i++) {
        const left = this.x.pixel(from[i]), right = Math.max(this.x.pixel(to[i]), left + 2);
        if (right < reached + 1) continue;
        d += `M${left} ${y}H${right}v${height}H${left}Z`;
        reached = right;
      }
      add(inside, "path", { class: `${isLanes ? "lane" : "shade"} ${style}`, "data-status": name, d });
      if (isLanes) add(frame, "text", { class: "y", x: box.x - 4, y: y + height - 3 }, name);
    });
  }

  drawLines(frame, inside, box) {
    const { spec, x } = this, traces = this.lines.filter((line) => line.shown).map((line) => this.inView(line));
    let least = Infinity, greatest = -Infinity;
    for (const [, low, high] of [...traces.flatMap((trace) => trace.points), ...spec.includes.map((v) => [0, v, v])])
      if (low <= high) [least, greatest] = [Math.min(least, low), Math.max(greatest, high)];
    let [low, high] = Axis.span(spec.log_y, least, greatest);
    if (spec.log_y) low = Math.max(low, high - spec.decades);
    const room = 0.06 * (high - low), y = new Axis(spec.log_y, [low - room, high + room], box.y + box.height, box.y);
    for (const tick of y.ticks(32)) {
      add(frame, "path", { class: "grid", d: `M${x.from} ${y.pixel(tick)}H${x.to}` });
      add(frame, "text", { class: "y tick", x: x.from - 6, y: y.pixel(tick) + 4 }, written(tick));
    }
    for (const { line, points, isBand } of traces) {
      const through = (stretch, side) => stretch.map((p) => `${p[0].toFixed(1)} ${y.pixel(p[side]).toFixed(1)}`);
      const stretches = [[]];
      for (const point of points) point[1] <= point[2] ? stretches.at(-1).push(point) : stretches.push([]);
      const paths = stretches.filter((each) => each.length).map((each) => {
        const back = isBand ? `L${through(each, 1).reverse().join("L")}Z` : "h0";
        return `M${through(each, 2).join("L")}${back}`;
      });
      const under = traces[0].points;
      const close = points.filter((p, i) => Math.abs(y.pixel(p[2]) - y.pixel(under[i]?.[2])) < 1).length;
      const covers = points !== under && close > 0.9 * points.length; // or the two would blend into a third colour
      const style = `${isBand ? "band" : "line"} ${line.style}${covers ? " dashed" : ""}`;
      add(inside, "path", { class: style, "data-name": line.name, d: paths.join("") });
    }
    for (const [level, name] of spec.levels) {
      add(inside, "path", { class: "level", d: `M${x.from} ${y.pixel(level)}H${x.to}` });
      const offset = y.pixel(level) < box.y + 16 ? 13 : -4;
      if (y.pixel(level) >= box.y && y.pixel(level) <= box.y + box.height)
        add(inside, "text", { class: "note", x: x.from + 5, y: y.pixel(level) + offset }, name);
    }
  }

  // Each point is [pixel, least, greatest]. One more sample on each side takes the line to the frame.
  inView(line) {
    const { x } = this, points = [];
    const first = Math.max(0, firstAtLeast(line.x, x.value(x.from)) - 1);
    const end = Math.min(line.x.length, firstAtLeast(line.x, x.value(x.to)) + 1);
    const isBand = line.style.includes("trace") && end - first > (4 * (x.to - x.from)) / BIN;
    for (let i = first; i < end; i++) {
      const value = this.spec.log_y && line.y[i] <= 0 ? NaN : line.y[i], last = points.at(-1);
      const pixel = isBand ? BIN * Math.round(x.pixel(line.x[i]) / BIN) : x.pixel(line.x[i]);
      if (!isBand || last?.[0] !== pixel) points.push([pixel, value, value]);
      else if (!Number.isNaN(value))
        last.splice(1, 2, last[1] < value ? last[1] : value, last[2] > value ? last[2] : value);
    }
    return { line, points, isBand };
  }
}

const views = new Map();
const charts = [...document.querySelectorAll(".chart")].map((holder, i) => {
  const spec = page.charts[i], key = spec.view || i;
  if (!views.has(key)) views.set(key, new View());
  return new Chart(holder, spec, views.get(key));
});
const drawAll = () => charts.forEach((chart) => chart.draw());
drawAll();
addEventListener("resize", drawAll);
