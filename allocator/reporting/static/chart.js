// Line charts in SVG, drawn at the width that they are given.

const LEFT = 42, RIGHT = 4, DAY = 86400000;

/** Positions, tick labels and full labels for a timeline's points. */
function axisOf({ axis, x, zone }) {
  if (axis === "requests") return { x, tick: (at) => brief(at) + (at && at === x.at(-1) ? " requests" : ""), label: (at) => `Request ${whole(at)}` };
  const places = axis === "periods" ? x.map((day) => Date.parse(day)) : x;
  const span = places.at(-1) - places[0];
  const dates = (options) => {
    try {
      return new Intl.DateTimeFormat("en-GB", { ...options, timeZone: zone ?? "UTC" }).format;
    } catch {
      return new Intl.DateTimeFormat("en-GB", { ...options, timeZone: "UTC" }).format; // a zone that the browser lacks
    }
  };
  const hours = axis === "time" && span < 2 * DAY;
  const tick = hours ? { timeStyle: "short" } : span > 400 * DAY ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" };
  return { x: places, timed: axis === "time", tick: dates(tick), label: dates({ dateStyle: "medium", ...(axis === "time" && { timeStyle: "short" }) }) };
}

function roundLevels(low, high, most) {
  const rough = (high - low) / most, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.ceil(low / step), count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, place) => (first + place) * step);
}

/**
 * `lines` are {kind, y, x}, and `band` is {low, high, x}: x defaults to the axis, and a high of null is open above.
 * `marks` are [x, y], and the scale includes `reach`. `tip(point)` gives the lines of text shown under the pointer.
 */
function chart({ title, axis, height, lines, band, marks = [], reach = 0, tip, ticks = true, levels = 4 }) {
  const box = html("div", { class: "chart" });
  box.style.height = `${height}px`;
  const values = [0, reach, ...lines.flatMap((line) => line.y)].filter((value) => value != null);
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b), low ? 0 : Number.MIN_VALUE);
  const top = high === Number.MIN_VALUE ? 1 : high + (high - low) * 0.06;
  const first = axis.x[0], last = axis.x.at(-1), bottom = height - (ticks ? 20 : 6);

  function draw(width) {
    const across = (at) => LEFT + (width - LEFT - RIGHT) * (last > first ? (at - first) / (last - first) : 0.5);
    const up = (value) => bottom - ((bottom - 6) * (value - low)) / (top - low);
    const point = (at, value) => `${across(at).toFixed(1)} ${up(value).toFixed(1)}`;
    // A lone point has no length, so it is drawn as a level across the chart.
    const points = (y, x = axis.x) =>
      last > first ? y.map((value, place) => value != null && point(x[place], value))
        : y[0] == null ? [] : [LEFT, width - RIGHT].map((at) => `${at} ${up(y[0])}`);
    const path = (each) => each.map((at, place) => (at ? (each[place - 1] ? `L${at}` : `M${at}h0`) : "")).join("");

    const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": title });
    for (const level of levels > 1 ? roundLevels(low, top, levels) : extremes(low, high)) {
      picture.append(svg("line", { x1: LEFT, x2: width - RIGHT, y1: up(level), y2: up(level) }));
      picture.append(svg("text", { x: LEFT - 6, y: up(level) + 4, "text-anchor": "end" }, brief(level)));
    }
    for (const [share, anchor] of !ticks ? [] : last > first ? [[0, "start"], [0.5, "middle"], [1, "end"]] : [[0, "middle"]]) {
      const at = first + share * (last - first);
      picture.append(svg("text", { x: across(at), y: height - 4, "text-anchor": anchor }, axis.tick(at)));
    }
    if (band) {
      const edges = [points(band.low.map((y) => y ?? 0), band.x), points(band.high.map((y) => y ?? top), band.x).reverse()];
      picture.append(svg("path", { class: "band", d: `${path(edges.flat())}Z` }));
    }
    const dense = axis.x.length > width / 2 ? " dense" : "";
    for (const { kind, y, x } of lines) picture.append(svg("path", { class: kind + dense, d: path(points(y, x)) }));
    for (const [at, value] of marks) picture.append(svg("circle", { cx: across(at), cy: up(value), r: dense ? 2 : 3.5 }));
    box.replaceChildren(picture);
    followPointer(box, picture, axis, across, bottom, tip);
  }
  let drawn = 0;
  new ResizeObserver(() => box.clientWidth > LEFT && box.clientWidth !== drawn && draw((drawn = box.clientWidth))).observe(box);
  return box;
}

/** The levels that a low chart has room for. */
function extremes(low, high) {
  const far = -low > high ? low : high;
  return far === Number.MIN_VALUE ? [0] : [0, Number(far.toPrecision(2))];
}

function followPointer(box, picture, axis, across, bottom, tip) {
  const cursor = svg("line", { class: "cursor", y1: 4, y2: bottom }), note = html("div", { class: "tip" });
  function show(event) {
    const pointer = event.clientX - box.getBoundingClientRect().left;
    const distance = (place) => Math.abs(across(axis.x[place]) - pointer);
    const nearest = axis.x.reduce((best, _, place) => (distance(place) <= distance(best) ? place : best), 0);
    const at = across(axis.x[nearest]);
    picture.append(filled(cursor, { x1: at, x2: at }, []));
    note.textContent = [axis.label(axis.x[nearest]), ...tip(nearest)].join("\n");
    box.append(note);
    note.style.left = `${Math.max(0, at > box.clientWidth / 2 ? at - note.offsetWidth - 8 : at + 8)}px`;
  }
  picture.addEventListener("pointermove", show);
  picture.addEventListener("pointerdown", show);
  picture.addEventListener("pointerleave", () => [cursor, note].forEach((element) => element.remove()));
}

/** A bar, and perhaps a band behind it, as shares of the width. */
function track(value, from, to) {
  const span = (kind, left, right) => html("div", { class: kind, style: `left:${100 * left}%;width:${100 * (right - left)}%` });
  return html("div", { class: "track" }, from != null && span("band", from, to), span("value", 0, value));
}
